"""The limit on what a process holds. When it is full, the largest waiting work makes way for smaller."""

from collections.abc import Callable

from sizewise.errors import Refusal
from sizewise.exchange import Exchange
from sizewise.heap import Heap


def _area(exchange: Exchange) -> float:
    return exchange.job.size * exchange.job.slots


def full() -> Refusal:
    return Refusal(503, "the queue is full, and no waiting job is larger than this one")


class Room:
    def __init__(self, max_jobs: int, max_bytes: int, can_shed: Callable[[Exchange], bool]) -> None:
        self._max_jobs, self._max_bytes, self._can_shed = max_jobs, max_bytes, can_shed
        self._inside: set[Exchange] = set()
        self._largest: Heap[Exchange] | None = None
        """Kept only from when the room fills until it is half empty, so that it costs nothing at other times."""
        self.bytes = 0

    def enter(self, exchange: Exchange) -> list[Exchange]:
        """Returns those that have been put out to make room, for the caller to refuse. Or raises `Refusal`."""
        shed = []
        if self.bytes + exchange.held_bytes > self._max_bytes:
            shed = self._for_bytes(exchange)
        elif len(self._inside) >= self._max_jobs:
            shed = [self._for_place(exchange)]
        for each in shed:
            self.leave(each)
        self._inside.add(exchange)
        self.bytes += exchange.held_bytes
        if self._largest is not None:
            self._largest.push(-_area(exchange), exchange)
        return shed

    def leave(self, exchange: Exchange) -> None:
        if exchange in self._inside:
            self._inside.remove(exchange)
            self.bytes -= exchange.held_bytes
            if self._largest is not None:
                self._largest.discard(exchange)
                if len(self._inside) < self._max_jobs // 2:
                    self._largest = None

    def _for_place(self, newcomer: Exchange) -> Exchange:
        if self._largest is None:
            self._largest = Heap()
            for each in self._inside:
                self._largest.push(-_area(each), each)
        while self._largest and -self._largest.peek()[0] > _area(newcomer):
            if self._can_shed(largest := self._largest.pop()):
                return largest
        raise full()

    def _for_bytes(self, newcomer: Exchange) -> list[Exchange]:
        larger = [each for each in self._inside if each.body and _area(each) > _area(newcomer)]
        shed, over = [], self.bytes + newcomer.held_bytes - self._max_bytes
        for each in sorted(filter(self._can_shed, larger), key=_area, reverse=True):
            shed.append(each)
            if (over := over - each.held_bytes) <= 0:
                return shed
        raise full()
