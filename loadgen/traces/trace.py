"""A trace: the jobs of a traffic log, in order of arrival."""

from array import array
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sizewise.loadgen.traces.requests import Requests

N = TypeVar("N", int, float)


def picked(column: "array[N]", indices: NDArray[np.intp]) -> "array[N]":
    return array(column.typecode, np.asarray(column)[indices].tobytes())


@dataclass(frozen=True, kw_only=True, eq=False)
class Log:
    """What else a log says of its jobs, in the order of its rows."""

    requests: Requests | None = None
    servers: NDArray[Any] | None = None
    """A number for each."""
    responses: NDArray[Any] | None = None
    """Seconds from arrival to answer, where that was logged."""
    stamps: NDArray[Any] | None = None
    ends: bool = False
    """Whether the stamps are those of the answers."""
    waits: bool = False
    """Whether the sizes may include waiting for the server."""

    @property
    def coarse(self) -> bool:
        """The times are whole seconds, and so many are alike that they look like bursts."""
        return self.stamps is not None and _is_coarse(self.stamps)


def _is_coarse(stamps: ArrayLike) -> bool:
    gaps = np.diff(np.sort(stamps))
    return bool(gaps.sum() >= 10 and not (gaps % 1).any() and np.mean(gaps == 0) > 0.1)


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
    rows: "array[int] | None" = None
    """Each job's place in `log`."""
    log: Log = Log()

    def of_log(self, log: Log) -> Self:
        """These jobs, which are in the order of the log's rows, with their times and in order of those."""
        if log.stamps is None:
            return replace(self, log=log)
        starts = log.stamps - log.stamps.min()
        if log.ends:
            starts -= log.responses
        order = np.argsort(starts, kind="stable")
        return replace(self.taken(order), times=array("d", (starts[order] - starts.min()).tobytes()), log=log)

    def taken(self, indices: NDArray[np.intp]) -> Self:
        names = "sizes", "times", "slots", "values", "estimates", "rows"
        columns: dict[str, Any] = {
            name: picked(column, indices) for name in names if (column := getattr(self, name))
        }
        return replace(self, **columns)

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
        return self.log.coarse if self.rows else _is_coarse(self.times or [0])

    def spread_out(self, seed: int) -> Self:
        """With each stamp moved to a random moment of its second. The order of the lines stays."""
        assert self.times
        rows = self.rows or array("I", range(len(self.sizes)))
        stamps = np.asarray(self.times) if self.log.stamps is None else self.log.stamps
        moved, rng = np.empty(len(stamps)), np.random.default_rng(abs(seed))
        moved[np.argsort(stamps, kind="stable")] = np.sort(stamps + rng.random(len(stamps)))
        order = np.argsort(rows)
        kept = np.asarray(rows)[order]
        starts = moved[kept] - (self.log.responses[kept] if self.log.ends and self.log.responses is not None else 0)
        later = np.argsort(starts, kind="stable")
        times = array("d", (starts[later] - starts.min()).tobytes())
        return replace(self.taken(order[later]), times=times, log=replace(self.log, stamps=moved))

    def head(self, jobs: int) -> Self:
        return self.taken(np.arange(min(jobs, len(self.sizes))))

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
        return replace(self.taken(kept), times=times)
