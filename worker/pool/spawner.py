"""Starting processes and collecting those that end, their orphans included."""

import asyncio
import contextlib
import ctypes
import os
import signal
import subprocess
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from sizewise.runtime.backoff import Backoff
from sizewise.runtime.folder import named_folder, resolved
from sizewise.runtime.process import restore_file_limit
from sizewise.worker.pool.process_tree import ProcessTree
from sizewise.worker.pool.reaper import Reaper

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_LIBC = ctypes.CDLL(None)


class Exit(NamedTuple):
    status: int
    cpu: float

    def __str__(self) -> str:
        return f"exited with status {self.status}" if self.status >= 0 else f"was killed by signal {-self.status}"


class Spawned(NamedTuple):
    process: subprocess.Popen[bytes]
    tree: ProcessTree
    ended: asyncio.Future[Exit]


class Spawner:
    def __init__(self, chdir: Path | None) -> None:
        self._home = named_folder() / (chdir or "")
        self.reaper, self._reaper_backoff = Reaper(), Backoff()
        self._spawned: dict[int, Spawned] = {}
        self._loop = asyncio.get_running_loop()
        # uvloop keeps this signal from `add_signal_handler`.
        signal.signal(signal.SIGCHLD, lambda *_: self._loop.call_soon_threadsafe(self._collect))
        # Orphans come to us, as they would if we were process 1. So a template's children can outlive it: the
        # kernel hangs up on a stopped group that has no parent in its session.
        _LIBC.prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)

    def folder(self) -> Path:
        """Where the code is now. All processes of one version run there, wherever a link may lead later."""
        return resolved(self._home)

    def spawn(self, command: Sequence[str], folder: Path, watches_us: bool = False, **options: Any) -> Spawned:
        """In a process group of its own. Raises `OSError`.

        We may be killed before the reaper hears of it. So the kernel ends it with us, unless it `watches_us`.
        """
        prepare = restore_file_limit if watches_us else partial(_prepare_to_die_with, os.getpid())
        process = subprocess.Popen(command, process_group=0, cwd=folder, preexec_fn=prepare, **options)
        tree = ProcessTree(process.pid, self.reaper)
        self._spawned[process.pid] = Spawned(process, tree, self._loop.create_future())
        return self._spawned[process.pid]

    def close(self) -> None:
        """Kill whatever is left."""
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        self.reaper.close()

    def _collect(self) -> None:
        with contextlib.suppress(ChildProcessError):
            while (found := os.wait4(-1, os.WNOHANG))[0]:
                pid, status, usage = found[0], os.waitstatus_to_exitcode(found[1]), found[2]
                if spawned := self._spawned.pop(pid, None):
                    spawned.process.returncode = status
                    if not spawned.ended.done():
                        spawned.ended.set_result(Exit(status, usage.ru_utime + usage.ru_stime))
                elif pid == self.reaper.process.pid:
                    self.reaper.process.returncode = status
                    self._restart_reaper()

    def _restart_reaper(self) -> None:
        try:
            self.reaper.start()
        except Exception:
            self._loop.call_later(self._reaper_backoff.failed(time.monotonic()), self._restart_reaper)


def _prepare_to_die_with(parent: int) -> None:
    restore_file_limit()
    _LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    if os.getppid() != parent:
        os._exit(1)
