"""A process with its threads and all that it starts: their CPU time, whether they want a core, and signals.

None of this needs a privilege. Priorities would: a process cannot undo `nice`.
"""

import contextlib
import os
import signal
import time
from typing import NamedTuple

from worker.pool.reaper import Reaper

_GROUP, _REAPED, _THREADS, _BORN, _RESIDENT = 2, slice(13, 15), 17, 19, 21
"""Fields of /proc/PID/stat, counted from the one after the name."""
_TICK, _PAGE = 1 / os.sysconf("SC_CLK_TCK"), os.sysconf("SC_PAGE_SIZE")
_FRESH = 0.02
"""Seconds for which a census stands, as long as one of its members is seen to run."""


class _Member(NamedTuple):
    group: int
    born: bytes
    """Tells it from a later process with the same number."""


class Family:
    def __init__(self, pid: int, reaper: Reaper) -> None:
        """`pid` leads a process group."""
        self.pid, self._reaper = pid, reaper
        self.resident = 0
        """Bytes, as of the last census."""
        self._members: dict[int, _Member] = {}
        self._clocks = {pid: 0.0}
        self._reaped = self._total = self._spent = self._counted_at = 0.0
        self._runner = f"/proc/{pid}/stat"
        """The thread that was last seen to run."""
        self._strays: set[int] = set()
        """Other process groups, while we keep them stopped."""
        reaper.watch(pid)

    def cpu(self) -> float:
        """Seconds so far, of the members that the last census found. It never falls."""
        for pid in self._clocks:
            try:  # noqa: SIM105
                self._clocks[pid] = time.clock_gettime(~pid << 3 | 2)  # As clock_getcpuclockid(3) numbers it.
            except OSError:
                pass  # It has ended. The next census finds its time with its parent's.
        total = self._reaped + sum(self._clocks.values())
        self._spent, self._total = self._spent + max(total - self._total, 0.0), total
        return self._spent

    def wants_core(self, now: float) -> bool:
        if now - self._counted_at < _FRESH and _stat(self._runner)[:1] == [b"R"]:
            return True
        return self.census(now)

    def census(self, now: float) -> bool:
        """Find the members, those that have lost their parent included. Returns whether any wants a core."""
        members: dict[int, _Member] = {}
        runner, reaped, resident, unseen = None, 0, 0, [*self._members, self.pid]
        while unseen:
            if (pid := unseen.pop()) in members or not (stat := _stat(f"/proc/{pid}/stat")):
                continue
            if pid in self._members and self._members[pid].born != stat[_BORN]:
                continue
            members[pid] = _Member(int(stat[_GROUP]), stat[_BORN])
            reaped, resident = reaped + sum(map(int, stat[_REAPED])), resident + int(stat[_RESIDENT])
            alone = stat[_THREADS] == b"1"
            for thread in [f"/proc/{pid}/task/{pid}"] if alone else _threads(pid):
                if not runner and (stat if alone else _stat(f"{thread}/stat"))[:1] == [b"R"]:
                    runner = f"{thread}/stat"
                unseen += map(int, _read(f"{thread}/children").split())
        self._members, self._counted_at, self._runner = members, now, runner or self._runner
        self._clocks = {pid: self._clocks.get(pid, 0.0) for pid in members}
        self._reaped, self.resident = reaped * _TICK, resident * _PAGE
        return runner is not None

    def stop(self) -> None:
        self.signal(signal.SIGSTOP)
        self._strays = {member.group for member in self._members.values()} - {self.pid}
        for group in self._strays:
            self._reaper.watch(group)
            _signal(group, signal.SIGSTOP)

    def resume(self) -> None:
        self.signal(signal.SIGCONT)
        while self._strays:
            _signal(group := self._strays.pop(), signal.SIGCONT)
            self._reaper.forget(group)

    def kill(self) -> None:
        """The process group. What has left that on purpose, as a daemon does, lives on."""
        self.signal(signal.SIGKILL)
        self.resume()
        self._reaper.forget(self.pid)

    def signal(self, number: int) -> None:
        _signal(self.pid, number)


def _signal(group: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def _threads(pid: int) -> list[str]:
    try:
        return [each.path for each in os.scandir(f"/proc/{pid}/task")]
    except OSError:
        return []


def _stat(path: str) -> list[bytes]:
    return _read(path).rpartition(b")")[2].split(None, _RESIDENT + 1)


def _read(path: str) -> bytes:
    """Empty if the process has ended."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            return os.read(descriptor, 4096)
        finally:
            os.close(descriptor)
    except OSError:
        return b""
