"""A priority queue from which any item can be removed."""

import itertools
from collections.abc import Hashable, Iterator
from heapq import heapify, heappop, heappush
from typing import Any, Generic, TypeVar

T = TypeVar("T", bound=Hashable)


class Heap(Generic[T]):
    """Lowest key first, and equal keys in the order pushed.

    A removed item leaves its entry behind, to be skipped later. Such an entry is never first, and they never
    outnumber the rest by much, so memory is bounded and every operation takes amortised O(log n).
    """

    __slots__ = ("_entries", "_order", "items")

    def __init__(self) -> None:
        self._entries: list[tuple[Any, float, T]] = []
        self._order = itertools.count()
        self.items: dict[T, tuple[Any, float, T]] = {}

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[T]:
        """In no particular order."""
        return iter(self.items)

    def push(self, key: Any, item: T, order: float | None = None) -> None:
        """Add an item that is not here. `order`, and then the items' own order, can break ties instead."""
        entry = self.items[item] = key, next(self._order) if order is None else order, item
        heappush(self._entries, entry)

    def peek(self) -> tuple[Any, T]:
        """The lowest key and its item."""
        key, _, item = self._entries[0]
        return key, item

    def pop(self) -> T:
        item = heappop(self._entries)[2]
        del self.items[item]
        if len(self._entries) > len(self.items):
            self._sweep()
        return item

    def discard(self, item: T) -> None:
        if self.items.pop(item, None):
            self._sweep()

    def _sweep(self) -> None:
        entries, items = self._entries, self.items
        if len(entries) > 2 * len(items) + 16:
            entries[:] = items.values()
            heapify(entries)
        while entries and items.get(entries[0][2]) is not entries[0]:
            heappop(entries)
