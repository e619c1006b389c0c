"""A running mean that follows drift, and that one odd value cannot spoil."""

from collections.abc import Sequence
from statistics import fmean, median
from typing import Self

MEMORY = 16
"""Values. The mean forgets at this pace."""
_ODD = 10
"""The factor past which a value is not taken at its word."""


class Mean:
    __slots__ = ("_first", "count", "value")

    def __init__(self) -> None:
        self.value, self.count = 0.0, 0
        self._first: tuple[float, ...] = ()

    @classmethod
    def of(cls, values: Sequence[float]) -> Self:
        mean = cls()
        mean.value, mean.count, mean._first = fmean(values), min(len(values), MEMORY), tuple(values[:3])
        return mean

    def add(self, x: float) -> None:
        if self.count < MEMORY:
            self.count += 1
            if self.count <= 3 or not self.value:  # Of the first three, two can outvote the other.
                self._first = *self._first[-2:], x
                middle = median(self._first)
                usual = [each for each in self._first if middle / _ODD <= each <= middle * _ODD]
                self.value = fmean(usual if self.count > 2 else self._first)
                return
        most = _ODD * self.value or x
        self.value += ((x if x < most else most) - self.value) / self.count
