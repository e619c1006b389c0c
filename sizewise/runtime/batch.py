"""Work that waits until the event loop has read all that is ready.

Python runs much faster while no system call comes between and empties the processor's caches. So a turn of the loop
reads every socket, then handles every request, and then writes.
"""

import asyncio
from collections.abc import Callable
from weakref import WeakKeyDictionary


class Batch:
    def __init__(self) -> None:
        self._steps: list[Callable[[], object]] = []

    def add(self, step: Callable[[], object]) -> None:
        """Steps run in order. One that a step adds runs after all that were there, in the same turn."""
        if not self._steps:
            asyncio.get_running_loop().call_soon(self._run)
        self._steps.append(step)

    def _run(self) -> None:
        for step in self._steps:
            try:
                step()
            except Exception as error:
                context = {"message": f"Exception in callback {step!r}", "exception": error}
                asyncio.get_running_loop().call_exception_handler(context)
        self._steps.clear()


_BATCHES: WeakKeyDictionary[asyncio.AbstractEventLoop, Batch] = WeakKeyDictionary()


def batch() -> Batch:
    """The running loop's."""
    return _BATCHES.get(loop := asyncio.get_running_loop()) or _BATCHES.setdefault(loop, Batch())
