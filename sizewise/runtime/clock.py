"""An event loop whose timers are good to about a tenth of a millisecond.

epoll and uvloop count timeouts in whole milliseconds, which would add a tenth to a 10 ms job. `select` counts
microseconds, so we let it do the waiting, on the one descriptor that stands for all the others.
"""

import asyncio
import math
import select
import selectors
import time
from collections import deque
from collections.abc import Callable
from typing import TypeVar


class _FineSelector(selectors.DefaultSelector):
    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None or timeout <= 0:
            return super().select(timeout)
        # The kernel lets a long wait run 0.1% over, so stop short of it. The loop comes back for the rest.
        ready, _, _ = select.select([self.fileno()], [], [], timeout if timeout < 0.02 else timeout * 0.99)
        return super().select(0) if ready else []


T = TypeVar("T")


def fine_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop(_FineSelector())


def call_at(loop: asyncio.AbstractEventLoop, when: float, callback: Callable[[], None]) -> asyncio.TimerHandle:
    """By `time.monotonic`, and never early. uvloop rounds to whole milliseconds, and would spin through the
    rest."""
    if isinstance(loop, asyncio.SelectorEventLoop):
        return loop.call_at(when, callback)
    return loop.call_later(max(math.ceil((when - time.monotonic()) * 1000), 1) / 1000, callback)


def delayed(seconds: float, deliver: Callable[[T], None]) -> Callable[[T], None]:
    """A function that passes each item on that much later, and in order."""
    loop, items = asyncio.get_running_loop(), deque[T]()

    def add(item: T) -> None:
        items.append(item)
        call_at(loop, time.monotonic() + seconds, lambda: deliver(items.popleft()))

    return add
