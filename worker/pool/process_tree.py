"""A process with its threads and all that it starts: their CPU time, whether they want a core, and signals.

A program that an earlier request left running is in the background: it neither costs the present request anything,
nor keeps it awake. A helper that was idle when the request began is taken to work for it.

Only raising a priority again needs a privilege.
"""

import contextlib
import glob
import math
import os
import re
import signal
import time
from collections.abc import Iterator
from dataclasses import dataclass

from sizewise.worker.pool.reaper import Reaper

_GROUP, _REAPED, _THREADS, _BORN, _RESIDENT = 2, slice(13, 15), 17, 19, 21
"""Fields of /proc/PID/stat, counted from the one after the name."""
_TICK, _PAGE = 1 / os.sysconf("SC_CLK_TCK"), os.sysconf("SC_PAGE_SIZE")
_GPU = re.compile(r"/dev/(nvidia\d+|kfd|dxg|dri/renderD\d+|accel/?\w+)$")
_FRESH = 0.04
"""Seconds for which a scan stands, as long as the CPU clocks or the last running thread agree with it."""


@dataclass(slots=True)
class _Member:
    born: bytes
    """Tells it from a later process with the same number."""
    background: bool = False
    permanent: bool = False
    """Whether it was there before the first request, and so is a part of the server."""
    group: int = 0
    cpu: float = 0.0
    reaped: float = 0.0
    """Its own CPU time when that was last read, and that of the children that it has collected."""


class ProcessTree:
    def __init__(self, pid: int, reaper: Reaper) -> None:
        """`pid` leads a process group."""
        self.pid, self._reaper = pid, reaper
        self.resident = 0
        """Bytes, as of the last scan."""
        self.least_resident = math.inf
        self.of_programs = 0.0
        """The part of `cpu` that is not the first process's own."""
        self._members = {pid: _Member(b"", permanent=True)}
        self._spent = 0.0
        self._scanned = self._began = -math.inf
        self._runner = f"/proc/{pid}/stat"
        """The thread that was last seen to run."""
        self._strays: set[int] = set()
        """Other process groups, while we keep them stopped."""
        reaper.watch(pid)

    def cpu(self) -> float:
        """Seconds so far, of the members that the last scan found. It never falls."""
        for pid, member in self._members.items():
            try:
                clock = time.clock_gettime(~pid << 3 | 2)  # As clock_getcpuclockid(3) numbers it.
            except OSError:
                continue  # It has ended. The next scan finds its time with its parent's.
            if not member.background and clock > member.cpu:
                self._spent += clock - member.cpu
                self.of_programs += clock - member.cpu if pid != self.pid else 0.0
            member.cpu = clock
        return self._spent

    def begin_request(self, now: float) -> float:
        """The process has been idle. Returns `cpu`."""
        self._began = now
        if len(self._members) == 1:
            return self.cpu()
        before = {pid: member.cpu for pid, member in self._members.items() if not member.permanent}
        spent = self.cpu()
        for pid, cpu in before.items():
            busy = self._members[pid].cpu > cpu + 0.001 or _stat(f"/proc/{pid}/stat")[:1] == [b"R"]
            self._members[pid].background = busy
        return spent

    def sample(self, now: float, asleep: bool) -> tuple[float, bool]:
        """`cpu`, and whether it wants a core. It is cheap if it confirms what `asleep` says."""
        before, fresh = self._spent, now - self._scanned < _FRESH
        if fresh and (self.cpu() == before if asleep else _stat(self._runner)[:1] == [b"R"]):
            return self._spent if asleep else self.cpu(), not asleep
        runnable = self.scan(now)
        return self.cpu(), runnable

    def scan(self, now: float) -> bool:
        """Find the members, those that have lost their parent included. Returns whether any wants a core."""
        members: dict[int, _Member] = {}
        runner, reaped, resident, unseen = None, 0.0, 0, [(pid, False) for pid in self._members]
        while unseen:
            pid, inherited = unseen.pop()
            if pid in members or not (stat := _stat(f"/proc/{pid}/stat")):
                continue
            member = self._members.get(pid) or self._new_member(stat[_BORN], inherited)
            if pid != self.pid and member.born != stat[_BORN]:
                continue
            members[pid], member.group, resident = member, int(stat[_GROUP]), resident + int(stat[_RESIDENT])
            before, member.reaped = member.reaped, sum(map(int, stat[_REAPED])) * _TICK
            reaped += 0.0 if member.background else member.reaped - before
            alone = stat[_THREADS] == b"1"
            for thread in [f"/proc/{pid}/task/{pid}"] if alone else _threads(pid):
                if not (runner or member.background) and (stat if alone else _stat(f"{thread}/stat"))[:1] == [b"R"]:
                    runner = f"{thread}/stat"
                unseen += [(int(child), member.background) for child in _read(f"{thread}/children").split()]
        if not (members or _stat("/proc/self/stat")):  # We are out of descriptors, and have seen nothing.
            return True
        ended = [member for pid, member in self._members.items() if pid not in members]
        if reaped and not any(member.background for member in ended):
            uncounted = min(max(reaped - sum(each.cpu + each.reaped for each in ended), 0.0), now - self._began)
            self._spent, self.of_programs = self._spent + uncounted, self.of_programs + uncounted
        self._members, self._scanned, self._runner = members, now, runner or self._runner
        self.resident = resident * _PAGE
        self.least_resident = min(self.least_resident, self.resident or math.inf)
        return runner is not None

    def _new_member(self, born: bytes, inherited: bool) -> _Member:
        age = time.clock_gettime(time.CLOCK_BOOTTIME) - (int(born) + 1) * _TICK
        older = age > time.monotonic() - self._began
        return _Member(born, background=inherited or older, permanent=self._began == -math.inf)

    @property
    def running(self) -> bool:
        """Whether anything in its group is alive, but for helpers that the server has had from its start."""
        return any(pid == self.pid or not self._members.get(pid, _Member(b"")).permanent for pid in self._group())

    @property
    def has_programs(self) -> bool:
        """Whether a program that a request has started is alive."""
        self.scan(time.monotonic())
        others = {*self._group(), *filter(_is_alive, self._members)} - {self.pid}
        return any(not self._members.get(pid, _Member(b"")).permanent for pid in others)

    @property
    def holds_gpu(self) -> bool:
        for pid in self._members:
            for link in glob.iglob(f"/proc/{pid}/fd/*"):  # noqa: PTH207
                with contextlib.suppress(OSError):
                    if _GPU.search(os.readlink(link)):  # noqa: PTH115
                        return True
        return False

    def describe(self) -> list[str]:
        """What `kill` would end."""
        names = ((pid, _read(f"/proc/{pid}/comm").strip().decode(errors="replace")) for pid in self._group())
        return [f"{name!r} (process {pid}, threads: {len(_threads(pid))})" for pid, name in names]

    def _group(self) -> Iterator[int]:
        """Yield the living processes of the group. This searches all processes, so that it finds orphans too."""
        with contextlib.suppress(OSError):
            os.killpg(self.pid, 0)
            if _is_alive(self.pid):
                yield self.pid
            for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):  # noqa: PTH208
                with contextlib.suppress(OSError):
                    if pid != self.pid and os.getpgid(pid) == self.pid and _is_alive(pid):
                        yield pid

    def stop(self) -> None:
        self.signal(signal.SIGSTOP)
        self._strays = {each.group for each in self._members.values() if not each.background} - {0, self.pid}
        for group in self._strays:
            self._reaper.watch(group)
            _signal(group, signal.SIGSTOP)

    def resume(self) -> None:
        self.signal(signal.SIGCONT)
        while self._strays:
            _signal(group := self._strays.pop(), signal.SIGCONT)
            self._reaper.forget(group)

    def set_low(self, low: bool) -> None:
        """Move all threads into the kernel's idle class, or back. New threads and programs inherit it."""
        self.scan(time.monotonic())
        old, new = (os.SCHED_OTHER, os.SCHED_IDLE) if low else (os.SCHED_IDLE, os.SCHED_OTHER)
        pids = {pid for pid, member in self._members.items() if not (low and member.background)}
        for pid in pids if low else pids | set(self._orphans()):
            for thread in _threads(pid):
                with contextlib.suppress(OSError):
                    if os.sched_getscheduler(number := int(thread.rpartition("/")[2])) == old:
                        os.sched_setscheduler(number, new, os.sched_param(0))

    def _orphans(self) -> Iterator[int]:
        """Programs that have lost their parent become our children. These may have come from this tree."""
        for pid in map(int, _read(f"/proc/self/task/{os.getpid()}/children").split()):
            with contextlib.suppress(OSError):
                if os.getpgid(pid) == self.pid or os.getsid(pid) != os.getsid(0):
                    yield pid

    def kill(self) -> None:
        """The process group. What has left that on purpose, as a daemon does, lives on."""
        self.signal(signal.SIGKILL)
        self.resume()
        self._reaper.forget(self.pid)

    def signal(self, number: int) -> None:
        _signal(self.pid, number)

    def terminate_server(self) -> None:
        """A wrapper such as `npm start` may not pass SIGTERM on. What requests have started is spared."""
        self.scan(time.monotonic())
        for pid, member in self._members.items():
            if member.permanent:
                member.permanent = False  # So that it is waited for.
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.kill(pid, signal.SIGTERM)

    def signal_leader(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.pid, number)


def _signal(group: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def _is_alive(pid: int) -> bool:
    return _stat(f"/proc/{pid}/stat")[:1] not in ([], [b"Z"], [b"X"])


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
