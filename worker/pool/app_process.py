"""What each kind of code provides: a version of that code, and a process that runs it."""

import asyncio
import logging
import signal
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from types import MappingProxyType
from typing import Protocol

from sizewise.config.settings import WorkerSettings
from sizewise.worker.pool.core.request import BLOCKED, PAUSED, Process
from sizewise.worker.pool.invocation import Invocation
from sizewise.worker.pool.process_tree import ProcessTree
from sizewise.worker.pool.spawner import Spawner

log = logging.getLogger(__name__)


class AppProcess(Process, ABC):
    tree: ProcessTree | None = None
    says_gpu = False
    start_error: OSError | None = None
    """Set before `exited` by one that starts only for a request, and could not."""
    on_exit: Callable[["AppProcess"], None] = staticmethod(lambda _: None)
    connections: Mapping[str, int] = MappingProxyType({})
    """Those that it keeps between requests, by server."""
    on_connections: Callable[[Mapping[str, int]], None] = staticmethod(lambda _: None)

    def __init__(self) -> None:
        super().__init__()
        self.gone = asyncio.Event()
        """Set once it can serve no more. It may still be finishing work of its own."""
        self.ending = False

    @abstractmethod
    def serve(self, invocation: Invocation) -> None:
        """If this raises, the process has not got the request."""

    @abstractmethod
    def dismiss(self) -> None:
        """Ask it to exit."""

    @property
    def holds_gpu(self) -> bool:
        return self.says_gpu or bool(self.tree and self.tree.holds_gpu)

    def has_own_work(self) -> bool:
        return bool(self.tree and self.tree.has_programs)

    def announce_stop(self) -> None:
        """Tell the process that it will be dismissed, so that it closes streams that have no end."""

    def reopen_logs(self) -> None:
        pass

    def show_stack(self, invocation: Invocation) -> None:
        """Have it write where the request is to the log, if it is Python."""

    def signal_though_paused(self, number: int) -> None:
        """A stopped process takes no signal, so it runs for a moment."""

        def stop_again() -> None:
            if self.tree and self._paused and not self.gone.is_set():
                self.tree.signal_leader(signal.SIGSTOP)

        if self.tree:
            self.tree.signal_leader(number)
            if self._paused:
                self.tree.signal_leader(signal.SIGCONT)
                asyncio.get_running_loop().call_later(0.05, stop_again)

    @property
    def _paused(self) -> bool:
        return any(each.state in (PAUSED, BLOCKED) for each in self.requests)

    def kill(self) -> None:
        if self.tree:
            self.tree.kill()

    def exited(self) -> None:
        if not self.gone.is_set():
            self.gone.set()
            if not self.ending:
                self.kill()  # Whatever is left of its process group.
            self.on_exit(self)


class Generation(Protocol):
    """One version of the user's code."""

    costly: bool
    """Whether a process takes more than a fork to start."""
    single: bool
    """Whether there should be one process, as for code that keeps sessions in memory."""
    fixed: bool
    """Whether a process is too costly to start on demand, as one that loads a model is."""

    async def make(self) -> AppProcess:
        """Leaves nothing behind if it raises. `SourceChangedError` says that it would run other code."""

    async def close(self) -> None:
        """Returns once all that it has made has ended."""


def stays_single(framework: str, settings: WorkerSettings) -> bool:
    """Whether code that keeps its sessions in memory gets one process. The user's flags come first."""
    if single := bool(framework) and not (settings.processes or settings.min_processes or settings.affinity):
        log.warning("%s keeps sessions in memory, so one process serves it; --processes N starts more", framework)
    return single


Loader = Callable[[WorkerSettings, Spawner, bool], Awaitable[Generation]]
"""Gives the code as it is now. Raises `UsageError`; if told to be strict, even for code that would partly work."""
