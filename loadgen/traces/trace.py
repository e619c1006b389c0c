"""A trace: the jobs of a traffic log, in order of arrival."""

from array import array
from dataclasses import dataclass, replace
from random import Random
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

N = TypeVar("N", int, float)


def picked(column: "array[N]", indices: NDArray[np.intp]) -> "array[N]":
    return array(column.typecode, np.asarray(column)[indices].tobytes())


@dataclass(frozen=True, kw_only=True)
class Trace:
    sizes: "array[float]"
    """Seconds."""
    times: "array[float] | None" = None
    """Seconds since the first arrival, rising; None if the log has no times."""
    slots: "array[int] | None" = None
    values: "array[float] | None" = None
    estimates: "array[float] | None" = None
    """What a dispatcher would take each size to be, if not the size itself."""
    counted: str | None = None
    """What the sizes count, if not time: tokens or bytes. They are read as 1 s each."""

    @property
    def relative(self) -> bool:
        """Only the ratios of the sizes mean anything, so the trace has no load of its own."""
        return self.counted is not None

    @property
    def span(self) -> float:
        return self.times[-1] if self.times else 0.0

    @property
    def rate(self) -> float:
        """Arrivals a second; 0 if the trace spans no time."""
        return len(self.sizes) / self.span if self.span else 0.0

    @property
    def coarse(self) -> bool:
        """The times are whole seconds, and so many are alike that they look like bursts."""
        gaps = np.diff(self.times or [0])
        return bool(self.span >= 10 and not (gaps % 1).any() and np.mean(gaps == 0) > 0.1)

    def spread_out(self, seed: int) -> Self:
        """With each job moved to a random moment of its second. Their order stays."""
        assert self.times
        rng = Random(f"{seed}/seconds")
        moments = sorted(time + rng.random() for time in self.times)
        return replace(self, times=array("d", (moment - moments[0] for moment in moments)))

    def head(self, jobs: int) -> Self:
        return replace(
            self,
            sizes=self.sizes[:jobs],
            times=self.times and self.times[:jobs],
            slots=self.slots and self.slots[:jobs],
            values=self.values and self.values[:jobs],
        )

    def stretches(self, jobs: int, count: int) -> Self:
        """At most `jobs` jobs, in `count` evenly spaced stretches that are joined end to end.

        Each job keeps the gap before it, so bursts and the rate within a stretch are as they were.
        """
        if (spare := len(self.sizes) - jobs) <= 0:
            return self
        places = np.arange(jobs)
        kept = places + spare * (2 * (places * count // jobs) + 1) // (2 * count)
        times = None
        if self.times:
            clock = np.cumsum(np.diff(self.times, prepend=0)[kept])
            times = array("d", (clock - clock[0]).tobytes())
        return replace(
            self,
            sizes=picked(self.sizes, kept),
            times=times,
            slots=self.slots and picked(self.slots, kept),
            values=self.values and picked(self.values, kept),
        )
