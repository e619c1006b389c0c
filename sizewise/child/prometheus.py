"""Reusable names for the files of `prometheus_client` in multiprocess mode, in place of process ids.

Children come and go, and each would leave files behind for ever. Here a child takes the lowest number that no
living process holds, and so counts on in the files of an earlier one. A lock on a file holds a number.
"""

import atexit
import contextlib
import fcntl
import importlib
import itertools
import os
import sys
from pathlib import Path


class _Identity:
    def __init__(self, folder: Path) -> None:
        self._folder, self._pid, self._name = folder, 0, ""

    def __call__(self) -> str:
        if self._pid != os.getpid():
            self._claim()
        return self._name

    def _claim(self) -> None:
        drop_dead_gauges()
        # The library notices a fork by a new name. The parent's may seem free, if it has emptied the folder.
        names = (name for number in itertools.count() if (name := f"sizewise{number}") != self._name)
        try:
            self._name = next(name for name in names if _locked(self._folder / f"{name}.lock") is not None)
        except FileNotFoundError:  # The application has yet to make the folder.
            self._name = str(os.getpid())
        self._pid = os.getpid()

    def release(self) -> None:
        if self._pid == os.getpid():
            _drop_live_gauges(self._folder, self._name)


def _folder() -> Path | None:
    named = os.environ.get("PROMETHEUS_MULTIPROC_DIR") or os.environ.get("prometheus_multiproc_dir")  # noqa: SIM112
    return Path(named) if named else None


def drop_dead_gauges() -> None:
    """Remove the live gauges of processes that were killed. The caller must hold no number."""
    for lock in folder.glob("sizewise*.lock") if (folder := _folder()) else ():
        with contextlib.suppress(OSError):
            if (descriptor := _locked(lock)) is not None:
                _drop_live_gauges(lock.parent, lock.stem)
                os.close(descriptor)


def _drop_live_gauges(folder: Path, name: str) -> None:
    """Do what the library's `mark_process_dead` does. Importing that would set its mode in this process too."""
    for file in folder.glob(f"gauge_live*_{name}.db"):
        file.unlink(missing_ok=True)


def _locked(path: Path) -> int | None:
    """The descriptor that holds the lock. No fork inherits that, and it ends with the process."""
    descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        os.close(descriptor)
        return None
    return descriptor


class _ImportWatcher:
    """An application may choose the mode in its own settings, so this waits for the library to be imported."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "prometheus_client.metrics" and (folder := _folder()):
            values = importlib.import_module("prometheus_client.values")
            vars(values)["ValueClass"] = values.MultiProcessValue(identity := _Identity(folder))
            atexit.register(identity.release)


def reuse_metric_files() -> None:
    sys.meta_path.insert(0, _ImportWatcher())
