"""Whether it is useful and safe here to put large requests into the kernel's idle class.

It is useful if the requests compete for the cores. Under a CPU quota, or with fewer slots than cores, each has a
core of its own, and only a pause holds it back.

It is safe if it can be undone, since any busy program could otherwise starve a request for good. It is also safe if
the kernel shares the cores between our processes as one group and all the others. That is so in a container or a
service with nothing else in it, and for the leader of a session where autogroups are on.
"""

import contextlib
import os
import resource
from functools import cache
from pathlib import Path

from sizewise.config.settings import DEFAULT_SCHEDULER, WorkerSettings
from sizewise.runtime.machine import cpu_group, cpu_quota
from sizewise.worker.pool.core.priorities import Lowering


def lowering(settings: WorkerSettings) -> Lowering:
    if settings.scheduler != DEFAULT_SCHEDULER or settings.size_is == "wall":
        return Lowering.NEVER  # The user has asked for an order that the kernel knows nothing of.
    if min(settings.slots, cpu_quota()) < len(os.sched_getaffinity(0)):
        return Lowering.NEVER
    if not _has_classes():
        return Lowering.NEVER
    return Lowering.REVERSIBLY if _can_raise() else Lowering.FOR_GOOD if _has_own_group() else Lowering.NEVER


@cache
def _has_classes() -> bool:
    """A sandbox may have none, and the user may have chosen one for us."""
    with contextlib.suppress(OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            for policy in os.SCHED_BATCH, os.SCHED_OTHER:
                os.sched_setscheduler(0, policy, os.sched_param(0))
            return True
    return False


@cache
def _can_raise() -> bool:
    """Leaving the idle class takes a limit that allows our own `nice` value, or CAP_SYS_NICE."""
    nice, limit = os.getpriority(os.PRIO_PROCESS, 0), resource.getrlimit(resource.RLIMIT_NICE)[0]
    if limit == resource.RLIM_INFINITY or limit >= 20 - nice:
        return True
    try:
        os.setpriority(os.PRIO_PROCESS, 0, nice - 1)
    except OSError:
        return False
    os.setpriority(os.PRIO_PROCESS, 0, nice)
    return True


def _has_own_group() -> bool:
    under_up = b"standalone/parent.py" in _read(f"/proc/{os.getppid()}/cmdline")
    first = os.getppid() if under_up else os.getpid()
    if (members := cpu_group()) is None:
        return os.getsid(0) == first and _read("/proc/sys/kernel/sched_autogroup_enabled").strip() == b"1"
    return all(pid == 1 or _descends(pid, first) for pid in members)  # A container's process 1 only waits for us.


def _descends(pid: int, ancestor: int) -> bool:
    """Return whether the process is `ancestor` or descends from it, or has just ended."""
    while pid > 1 and pid != ancestor:
        if not (fields := _read(f"/proc/{pid}/stat").rpartition(b")")[2].split()):
            return True
        pid = int(fields[1])
    return pid == ancestor


def _read(path: str) -> bytes:
    with contextlib.suppress(OSError):
        return Path(path).read_bytes()
    return b""
