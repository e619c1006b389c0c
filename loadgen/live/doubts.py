"""Reasons to doubt a live run: errors, a generator that fell behind, and a machine with no CPU to spare."""

import json
import os
import time
from collections import Counter
from collections.abc import Iterator

import psutil

from sizewise.config.units import format_time
from sizewise.errors import quoted
from sizewise.loadgen.results import Run
from sizewise.runtime.machine import cores

_HARMLESS_LAG = 0.002
_SATURATED = 0.95
_CAUSES_SHOWN = 4


class CpuMeter:
    """CPU use since it was made."""

    def __init__(self) -> None:
        self._began, self._own, self._idle = time.monotonic(), time.process_time(), _idle_seconds()

    def shares(self) -> dict[str, float]:
        """Nothing for a run so short that the kernel's ticks of 10 ms would show."""
        if (elapsed := time.monotonic() - self._began) < 0.5:
            return {}
        return {
            "generator_cores": (time.process_time() - self._own) / elapsed,
            "machine_busy": max(1 - (_idle_seconds() - self._idle) / elapsed, 0.0),
        }


def busy_cores() -> float:
    """The cores that other programs are using now. It takes half a second to find out."""
    meter = CpuMeter()
    time.sleep(0.5)
    return meter.shares()["machine_busy"] * cores()


def _idle_seconds() -> float:
    """The mean over the cores that we may use."""
    idle = [core.idle + getattr(core, "iowait", 0.0) for core in psutil.cpu_times(percpu=True)]
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    ours = [seconds for core, seconds in enumerate(idle) if core in allowed] or idle
    return sum(ours) / len(ours)


def describe_status(status: int, body: bytes) -> str:
    """An error status, with the detail of a problem document if the body is one."""
    try:
        return f"status {status}, {quoted(json.loads(body)['detail'])}"
    except (ValueError, LookupError, TypeError, RecursionError):
        return f"status {status}"


def doubts(run: Run, causes: Counter[str]) -> Iterator[str]:
    if causes:
        told = [f"{count:,} × {cause}" for cause, count in causes.most_common(_CAUSES_SHOWN)]
        told += ["others"] * (len(causes) > _CAUSES_SHOWN)
        yield f"{run.errors:,} of {run.jobs:,} requests failed and are left out of the times: {'; '.join(told)}"
    if run.lag_p99 and run.mean and run.lag_p99 > max(_HARMLESS_LAG, run.mean / 5):
        yield f"the load generator ran late (p99 lag {format_time(run.lag_p99)}), which inflates the times"
    if (busy := run.details.get("machine_busy", 0)) > _SATURATED:
        yield f"this machine's CPUs were {busy:.0%} busy, so the times include waiting for a core"
