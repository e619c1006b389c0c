"""What a fork would break in an application that has been imported.

| Left by the import                             | Is                                                      |
|------------------------------------------------|---------------------------------------------------------|
| Django's connections, SQLAlchemy's pools       | closed first; both connect again when they are needed   |
| The Hugging Face hub's connection              | the same                                                |
| A file that is open for reading                | opened anew in each child, which needs its own position |
| A random generator that was given no seed      | seeded anew in each child                               |
| A thread, unless its library sees to forks     | a hazard: the child would lack it                       |
| Any other connection, pipe, device or database | a hazard: the children would share it                   |
| A timer, a subprocess or a temporary folder    | a hazard: it would belong to one of them                |
"""

import contextlib
import fcntl
import gc
import io
import os
import random
import signal
import socket
import stat
import sys
import tempfile
import threading
import weakref
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sizewise.child.greeting import NATIVE_THREADS
from sizewise.child.numeric import loaded_libraries, uses_cuda
from sizewise.child.template import fork

_BUFFERED = io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom
_HARMLESS_THREADS = "jemalloc_bg_thd", "tqdm_monitor"
_HARMLESS_DEVICES = "/dev/null", "/dev/zero", "/dev/random", "/dev/urandom", "/dev/tty", "/dev/pts/"


class ForkSafety:
    def __init__(self) -> None:
        self._inherited = _open_files()
        self._unseeded: weakref.WeakSet[random.Random] = weakref.WeakSet()
        self._bit_generators: list[Any] = []
        self._folders: list[str] = []
        self._read_only: list[int] = []

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Around the import. It notes what cannot be told afterwards."""
        seed, mkdtemp, over = random.Random.seed, tempfile.mkdtemp, False

        def noted_seed(generator: random.Random, a: Any = None, version: int = 2) -> None:
            if not over:
                (self._unseeded.add if a is None else self._unseeded.discard)(generator)
            seed(generator, a, version)

        def noted_mkdtemp(*arguments: Any, **options: Any) -> Any:
            folder = mkdtemp(*arguments, **options)
            self._folders += [] if over else [folder]
            return folder

        random.Random.seed, tempfile.mkdtemp = noted_seed, noted_mkdtemp  # type: ignore[method-assign, assignment]
        thresholds = gc.get_threshold()
        gc.set_threshold(*(rarely := (200_000, *thresholds[1:])))  # An import makes little garbage.
        try:
            yield
        finally:
            if gc.get_threshold() == rarely:
                gc.set_threshold(*thresholds)
            over = True
            random.Random.seed, tempfile.mkdtemp = seed, mkdtemp  # type: ignore[method-assign]

    def prepare(self) -> str:
        """Make ready for forks. Returns what the application does that still makes them unsafe, if anything."""
        self._ready(gc.get_objects())
        hazards = [*["takes a GPU"] * uses_cuda(), *self._files(), *self._belongings()]
        hazards += ["loads a numpy older than 1.25"] * _has_old_numpy()
        return next(iter(hazards or _lost_threads()), "")

    def _ready(self, everything: list[Any]) -> None:
        _disconnect(everything)
        for file in [each for each in everything if type(each) in _BUFFERED]:
            with contextlib.suppress(OSError, ValueError):
                file.flush()  # Or each child would write it again.
        if (numpy := sys.modules.get("numpy.random")) and not _has_old_numpy():
            # A seed that the system gave has 128 bits.
            found = _instances(everything, numpy.BitGenerator)
            entropies = ((each, getattr(each.seed_seq, "entropy", None)) for each in found)
            self._bit_generators = [each for each, entropy in entropies if type(entropy) is int and entropy >> 96]

    def after_fork(self) -> None:
        """Give a new child its own copies of what the import left open."""
        for generator in self._unseeded:
            generator.seed()
        for bits in self._bit_generators:
            bits.state = type(bits)().state
        if (torch := sys.modules.get("torch")) and torch.initial_seed() >> 32:
            torch.default_generator.seed()
        for descriptor in self._read_only:
            with contextlib.suppress(OSError), Path(f"/proc/self/fd/{descriptor}").open("rb", buffering=0) as own:
                own.seek(os.lseek(descriptor, 0, os.SEEK_CUR))
                os.dup2(own.fileno(), descriptor, os.get_inheritable(descriptor))

    def _files(self) -> Iterator[str]:
        for descriptor, name in _open_files().items():
            if name in self._inherited.values() or name.startswith(_HARMLESS_DEVICES):
                continue
            kind, access = os.fstat(descriptor).st_mode, fcntl.fcntl(descriptor, fcntl.F_GETFL)
            if stat.S_ISSOCK(kind):
                yield from _connection(descriptor)
            elif not (stat.S_ISREG(kind) or stat.S_ISDIR(kind)) or name.startswith("anon_inode:"):
                yield f"opens {name}"
            elif access & os.O_ACCMODE == os.O_RDONLY:
                self._read_only.append(descriptor)
            elif access & os.O_ACCMODE == os.O_RDWR and not access & os.O_APPEND:
                yield f"opens {name} to read and write"

    def _belongings(self) -> Iterator[str]:
        if any(
            signal.getitimer(each)[0] for each in (signal.ITIMER_REAL, signal.ITIMER_VIRTUAL, signal.ITIMER_PROF)
        ):
            yield "sets a timer"
        with contextlib.suppress(ChildProcessError):
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            yield "starts a subprocess"
        yield from ("makes a temporary folder" for folder in self._folders if os.path.isdir(folder))  # noqa: PTH112


def _has_old_numpy() -> bool:
    """An old numpy does not say whether a generator has a seed, so children could draw the same numbers."""
    numpy = sys.modules.get("numpy.random")
    return numpy is not None and not hasattr(numpy.BitGenerator, "seed_seq")


def _instances(everything: list[Any], *kinds: type) -> list[Any]:
    """`isinstance` would wake lazy objects, which pose as what they stand for."""
    return [each for each in everything if issubclass(type(each), kinds)]


def _disconnect(everything: list[Any]) -> None:
    if (django := sys.modules.get("django.db")) and sys.modules["django.conf"].settings.configured:
        for connection in django.connections.all(initialized_only=True):
            connection.close()
            if getattr(connection, "pool", None):
                connection.close_pool()
    if sqlalchemy := sys.modules.get("sqlalchemy.pool"):
        for pool in _instances(everything, sqlalchemy.QueuePool):  # The other kinds may hold a database in memory.
            pool.dispose()
    if "huggingface_hub.utils" in sys.modules:  # Loading a model by its name leaves a connection to the hub open.
        hub = sys.modules["huggingface_hub"]
        hub.close_session() if hasattr(hub, "close_session") else hub.get_session().close()


def _open_files() -> dict[int, str]:
    found = {}
    for link in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(OSError):
            found[int(link.name)] = str(link.readlink())
    return found


def _connection(descriptor: int) -> Iterator[str]:
    with socket.socket(fileno=os.dup(descriptor)) as copy:
        if copy.type != socket.SOCK_DGRAM:  # Datagrams, as to statsd or syslog, do not mix.
            try:
                peer = copy.getpeername()
            except OSError:
                peer = None
            yield f"connects to {peer[0]}:{peer[1]}" if isinstance(peer, tuple) else "opens a socket"


def _threads() -> Counter[str]:
    names = {each.native_id: each.name for each in threading.enumerate()}
    found: Counter[str] = Counter()
    for task in Path("/proc/self/task").iterdir():
        with contextlib.suppress(OSError):
            if int(task.name) != os.getpid():
                found[names.get(int(task.name)) or (task / "comm").read_text().strip()] += 1
    return Counter({name: count for name, count in found.items() if name not in _HARMLESS_THREADS})


def _lost_threads() -> Iterator[str]:
    """Fork once, to see. OpenBLAS ends its threads before a fork, and OpenTelemetry starts its own again after."""
    if not _threads():
        return
    reading, writing = os.pipe()
    if not (pid := fork()):
        try:
            os.write(writing, "\n".join(_threads().elements()).encode())
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, encoding="utf-8") as answer:  # noqa: PTH123
        revived = Counter(answer.read().splitlines())
    os.waitpid(pid, 0)
    own, libraries = {each.name for each in threading.enumerate()}, loaded_libraries()
    for name in _threads() - revived:
        yield f"starts a thread ({name})" if name in own else f"{NATIVE_THREADS} ({next(iter(libraries), name)})"
