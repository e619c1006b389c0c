"""A priority queue from which any item can be removed."""

import heapq
import itertools
from collections.abc import Hashable, Iterator
from typing import Any, Generic, TypeVar

T = TypeVar("T", bound=Hashable)


class Heap(Generic[T]):
    """Lowest key first, and equal keys in the order pushed.

    A removed item leaves its entry behind, to be skipped later. Such entries never outnumber the rest by
    much, so memory is bounded and every operation takes amortised O(log n).
    """

    __slots__ = ("_entries", "_order", "items")

    def __init__(self) -> None:
        self._entries: list[tuple[Any, int, T]] = []
        self._order = itertools.count()
        self.items: dict[T, tuple[Any, int, T]] = {}

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[T]:
        """In no particular order."""
        return iter(self.items)

    def push(self, key: Any, item: T, order: int | None = None) -> None:
        """`order` breaks ties in place of the order pushed. No two items may have the same."""
        entry = self.items[item] = key, next(self._order) if order is None else order, item
        heapq.heappush(self._entries, entry)

    def peek(self) -> tuple[Any, T]:
        """The lowest key and its item."""
        entries = self._entries
        while self.items.get(entries[0][2]) is not entries[0]:
            heapq.heappop(entries)
        return entries[0][0], entries[0][2]

    def pop(self) -> T:
        while True:
            entry = heapq.heappop(self._entries)
            if self.items.get(item := entry[2]) is entry:
                del self.items[item]
                return item

    def discard(self, item: T) -> None:
        if self.items.pop(item, None) and len(self._entries) > 2 * len(self.items) + 16:
            self._entries = list(self.items.values())
            heapq.heapify(self._entries)
