"""A request's CPU time, as its own process sees it."""

import threading
import time

_BUSY = 0.0002
"""Seconds of CPU time."""


class CpuMeter:
    """Other threads count as the request's own, unless they were already at work between requests."""

    def __init__(self) -> None:
        self._clock, self._began = time.process_time, 0.0
        self._others: float | None = None

    def begin(self) -> None:
        left_running = self._others is not None and _of_other_threads() > self._others + _BUSY
        self._clock = time.thread_time if left_running else time.process_time
        self._began = self._clock()

    def read(self) -> float:
        return self._clock() - self._began

    def end(self) -> None:
        self._others = _of_other_threads() if threading.active_count() > 1 else None


def _of_other_threads() -> float:
    return time.process_time() - time.thread_time()
