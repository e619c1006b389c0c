"""Everything that can be known to be wrong with a cluster without starting it."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path

from sizewise.config.address import Address
from sizewise.config.clusterfile import Group, Layout, key_of, reachable
from sizewise.config.settings import DispatcherSettings, WorkerSettings
from sizewise.dispatcher.command import check as check_dispatcher
from sizewise.errors import UsageError
from sizewise.runtime.spool import Spool
from sizewise.wire.credentials import SECRET_VARIABLE, server_tls
from sizewise.worker.command import check as check_worker
from sizewise.worker.command import try_code

_SOME_WORKER = "127.0.0.1:9"
"""Stands for the local workers, whose ports are not known yet. Nothing connects to it."""


def check_groups(dispatchers: Group, workers: Sequence[Group], folder: Path | None) -> None:
    """`folder` is where the workers will run."""
    with _blamed_on(dispatchers):
        if workers and dispatchers.given.get("backend"):
            raise UsageError("backend takes the place of workers; give one or the other")
        local = {"worker": (*dispatchers.given.get("worker", ()), _SOME_WORKER)} if workers else {}
        _check(DispatcherSettings(**{**dispatchers.given, **local}))
    for group in workers:
        with _blamed_on(group), chdir(folder or Path()):
            _check(settings := WorkerSettings(**group.given))
            if reachable(settings.listen).is_loopback:  # Another machine's workers have flags of their own.
                _check_link(DispatcherSettings(**dispatchers.given), settings)


def check_code(layout: Layout, origin: str) -> None:
    """Load the code of the workers on this machine, each application once."""
    local = {each.code: each for each in layout.workers if each.code and reachable(each.listen).is_loopback}
    with _blamed_on(Group(origin=origin)), chdir(layout.folder or Path()):
        for settings in local.values():
            try_code(settings)


def check_ports(layout: Layout, origin: str) -> None:
    fixed = sorted(
        (reachable(at), name)
        for settings in (*layout.dispatchers, *layout.workers)
        for name, at in settings.given.items()
        if isinstance(at, Address) and at.port
    )
    for (one, name), (other, other_name) in itertools.pairwise(fixed):
        if one == other:
            raise UsageError(f"{origin}{one} is used twice, for {name} and {other_name}; ports count up with count")


def _check(settings: DispatcherSettings | WorkerSettings) -> None:
    for name, path in settings.given.items():
        if isinstance(path, Path) and name not in ("spool_dir", "chdir"):
            try:
                path.open("rb").close()
            except OSError as error:
                raise UsageError(f"{key_of(name)} takes a file to read; {path}: {error.strerror}") from None
    server_tls(settings)
    Spool(settings)
    if isinstance(settings, DispatcherSettings):
        check_dispatcher(settings)
    else:
        check_worker(settings)


def _check_link(dispatcher: DispatcherSettings, worker: WorkerSettings) -> None:
    if bool(dispatcher.secret_file) != bool(worker.secret_file) and not os.environ.get(SECRET_VARIABLE):
        raise UsageError("secret-file is needed by both the workers and the dispatchers, or by neither")
    if bool(dispatcher.upstream_ca) != bool(worker.tls_cert):
        raise UsageError("TLS on links needs both tls-cert for the workers and upstream-ca for the dispatchers")


@contextmanager
def _blamed_on(group: Group) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{group.origin}{error}") from None
