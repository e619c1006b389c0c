"""A priority queue from which any item can be removed."""

import itertools
from bisect import bisect, insort
from collections.abc import Hashable, Iterator
from typing import Any, Generic, TypeVar

T = TypeVar("T", bound=Hashable)

_BLOCK = 128


class Heap(Generic[T]):
    """Lowest key first, and equal keys in the order pushed.

    The entries are split by key into short blocks, and only the first block is kept sorted. A binary heap would
    be simpler, but in a long queue it misses the CPU's cache at most levels of every pop.
    """

    __slots__ = ("_blocks", "_bounds", "_order", "items")

    def __init__(self) -> None:
        self._blocks: list[list[tuple[Any, float, T]]] = [[]]
        """None is empty, unless it is the only one."""
        self._bounds: list[tuple[Any, float, T]] = []
        """Where each block but the first begins."""
        self._order = itertools.count()
        self.items: dict[T, tuple[Any, float, T]] = {}

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[T]:
        """Iterate in no particular order."""
        return iter(self.items)

    def push(self, key: Any, item: T, order: float | None = None) -> None:
        """Add an item that is not here. `order`, and then the items' own order, can break ties instead."""
        entry = self.items[item] = key, next(self._order) if order is None else order, item
        if i := bisect(self._bounds, entry) if self._bounds else 0:
            (block := self._blocks[i]).append(entry)
        else:
            insort(block := self._blocks[0], entry)
        if len(block) == 2 * _BLOCK:
            block.sort()
            self._blocks[i : i + 1] = block[:_BLOCK], block[_BLOCK:]
            self._bounds.insert(i, block[_BLOCK])

    def peek(self) -> tuple[Any, T]:
        """The lowest key and its item."""
        key, _, item = self._blocks[0][0]
        return key, item

    def pop(self) -> T:
        block = self._blocks[0]
        item = block.pop(0)[2]
        del self.items[item]
        if not block and self._bounds:
            del self._blocks[0], self._bounds[0]
            self._blocks[0].sort()
        return item

    def discard(self, item: T) -> None:
        if (entry := self.items.get(item)) is None:
            return
        if entry is self._blocks[0][0]:
            self.pop()
            return
        block = self._blocks[i := bisect(self._bounds, entry)]
        block.remove(self.items.pop(item))
        if not block:
            del self._blocks[i], self._bounds[i - 1]
