"""An event loop whose timers are good to about a tenth of a millisecond.

epoll and uvloop count timeouts in whole milliseconds, which would add a tenth to a 10 ms job. `select` counts
microseconds, so we let it do the waiting, on the one descriptor that stands for all the others.
"""

import asyncio
import select
import selectors


class _FineSelector(selectors.DefaultSelector):
    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None or timeout <= 0:
            return super().select(timeout)
        # The kernel lets a long wait run 0.1% over, so stop short of it. The loop comes back for the rest.
        ready, _, _ = select.select([self.fileno()], [], [], timeout if timeout < 0.02 else timeout * 0.99)
        return super().select(0) if ready else []


def fine_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop(_FineSelector())
