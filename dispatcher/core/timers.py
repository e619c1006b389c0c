"""The core's timers. The driver keeps one real timer for all of them."""

import math
from collections.abc import Callable, Hashable

from sizewise.model.heap import Heap


class Timers:
    def __init__(self, wake: Callable[[float], None]) -> None:
        """`wake` asks the driver to call `run` at a time. A call that comes early or twice does no harm."""
        self._wake, self._wake_at = wake, math.inf
        self._due: Heap[Hashable] = Heap()
        self.actions: dict[Hashable, Callable[[float], None]] = {}

    def set(self, key: Hashable, when: float, action: Callable[[float], None]) -> None:
        """Replace the timer of that key. The action is given the time."""
        self._due.discard(key)
        self._due.push(when, key)
        self.actions[key] = action
        self._ask_to_wake()

    def cancel(self, key: Hashable) -> None:
        self._due.discard(key)
        self.actions.pop(key, None)

    def run(self, now: float) -> None:
        try:
            while self.actions and self._due.peek()[0] <= now:
                self.actions.pop(self._due.pop())(now)
        finally:
            self._wake_at = math.inf
            self._ask_to_wake()

    def _ask_to_wake(self) -> None:
        if self.actions and (first := self._due.peek()[0]) < self._wake_at:
            self._wake_at = first
            self._wake(first)
