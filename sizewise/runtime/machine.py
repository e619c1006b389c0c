"""What this process may use of the machine, within its affinity and its control group's limits."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path


def cores(root: Path = Path("/")) -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(usable, cpu_quota(root)))


def cpu_quota(root: Path = Path("/")) -> float:
    """Return the lowest quota of our control groups, in cores."""
    limits = (_numbers(each, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for each in _groups("cpu", root))
    return min((limit[0] / limit[1] for limit in limits if len(limit) == 2), default=math.inf)


def cpu_group(root: Path = Path("/")) -> list[int] | None:
    """The processes of the control group that shares out our CPU time. None if there is no such group."""
    for group in _groups("cpu", root):
        is_root = (group / "release_agent").exists()  # Version 2's root has no weight.
        if not is_root and _numbers(group, "cpu.weight", "cpu.shares"):
            return [pid for each in (group, *group.rglob("*/")) for pid in _numbers(each, "cgroup.procs")]
    return None


class CpuUse:
    """The share of time for which the cores that we may run on have been busy, with anybody's work."""

    def __init__(self, root: Path = Path("/"), period: float = 0.5) -> None:
        self._file, self._period = root / "proc/stat", period
        self._ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
        self._share, self._read_at, self._idle, self._total = 0.0, -math.inf, 0, 0

    def share(self, now: float) -> float:
        """Return the busy share. It is measured again once in each period."""
        if now >= self._read_at + self._period:
            rows = [line.split() for line in _text(self._file).splitlines() if line.partition(" ")[0] in self._ours]
            idle = sum(int(row[4]) + int(row[5]) for row in rows)
            total = sum(int(ticks) for row in rows for ticks in row[1:9])
            if self._total and total > self._total:
                self._share = 1 - (idle - self._idle) / (total - self._total)
            self._read_at, self._idle, self._total = now, idle, total
        return self._share


def spare_memory(root: Path = Path("/"), for_others: float = 0.0) -> float:
    """Bytes. The cache of files counts as spare, since the kernel gives it up.

    `for_others` is the share of the host's memory to leave to its other programs, unless a limit is set for ours.
    """
    spare = _field(root / "proc/meminfo", "MemAvailable:") * 1024 or math.inf
    total = _field(root / "proc/meminfo", "MemTotal:") * 1024
    for group in _groups("memory", root):
        limits = _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
        if limits and (used := _numbers(group, "memory.current", "memory.usage_in_bytes")):
            stat = group / "memory.stat"
            cache = sum(
                max(_field(stat, name), _field(stat, f"total_{name}")) for name in ("active_file", "inactive_file")
            )
            spare = min(spare, min(limits) - used[0] + cache)
            for_others *= min(limits) >= total
    return spare - for_others * total


def private_memory(pid: int) -> int:
    """Bytes that the process shares with no other."""
    return _field(Path(f"/proc/{pid}/smaps_rollup"), "Private_Dirty:") * 1024


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of our group and of those above it, in version 1 or 2 of cgroups."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            ours = Path(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / each for each in (ours, *ours.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """What these files hold, but for "max" and -1, which stand for no limit."""
    return [int(word) for name in names for word in _text(group / name).split() if word.isdigit()]


def _field(file: Path, name: str) -> int:
    words = _text(file).split()
    return int(words[words.index(name) + 1]) if name in words else 0


def _text(file: Path) -> str:
    with contextlib.suppress(OSError):
        return file.read_text()
    return ""
