"""Taking the waiting out of a log's times.

A logged time is work and waiting together. From the starts and ends at each server, the work follows under either
model: the requests that overlapped shared the slots, or each waited until an earlier one had ended. A request's own
work cannot depend on the crowd that it found on arrival, so the model is taken under which it depends least.
"""

import itertools
import math
from bisect import bisect, insort
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Model = Literal["none", "queued", "shared"]
Times = NDArray[np.float64]

_SLOTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_QUANTILES = np.linspace(0.1, 0.8, 8)
_SAMPLE = 20_000
_JITTER = 0.003
"""Seconds by which a log's rounding may put two moments out of order."""


@dataclass(frozen=True, eq=False)
class Recovered:
    model: Model
    slots: int
    """Of each server, or of all together if they are taken as one."""
    works: Times
    misfit: float
    apart: bool = False
    """Whether servers that the log does not tell apart seem to have had a queue each."""


class Timeline:
    def __init__(self, starts: Times, spans: Times, servers: NDArray[np.intp]) -> None:
        self._starts, self._spans, self._ends = starts, spans, starts + spans
        order = np.lexsort((starts, servers))
        self._groups = np.split(order, np.flatnonzero(np.diff(servers[order])) + 1)
        self.crowds = np.zeros(len(starts))
        """The requests that each found at its server."""
        for group in self._groups:
            ended = np.searchsorted(np.sort(self._ends[group]), starts[group], side="right")
            self.crowds[group] = np.maximum(np.arange(len(group)) - ended, 0)

    def shared(self, slots: int, apart: bool = False) -> Times:
        works = np.empty(len(self._starts))
        for group in self._groups:
            moments = np.concatenate([self._starts[group], self._ends[group]])
            order = np.argsort(moments, kind="stable")
            present = np.maximum(np.cumsum(np.where(order < len(group), 1, -1))[:-1], 1)
            # Of k servers that get requests blindly, n requests keep kn/(n + k − 1) busy on average.
            pace = slots / (present + slots - 1) if apart else np.minimum(slots / present, 1)
            served = np.empty(len(moments))
            served[order] = np.concatenate([[0], np.cumsum(np.diff(moments[order]) * pace)])
            works[group] = served[len(group) :] - served[: len(group)]
        return works

    def queued(self, slots: int) -> Times:
        works = self._spans.copy()
        for group in self._groups:
            late, freed = group[slots:], np.sort(self._ends[group])[:-slots]
            works[late] = self._ends[late] - np.maximum(self._starts[late], freed)
        return np.maximum(works, 0)

    def _overtaking(self, slack: float) -> tuple[Times, Times]:
        """Of a sample, how many earlier requests each left behind, and found. In a queue it passes under
        `slots`."""
        passed, sample = [], [group[: _SAMPLE // len(self._groups) + 100] for group in self._groups]
        for group in sample:
            ends: list[float] = []
            for end in self._ends[group].tolist():
                passed.append(len(ends) - bisect(ends, end + slack))
                insort(ends, end)
        return np.array(passed), self.crowds[np.concatenate(sample)]

    def dependence(self, works: Times) -> float:
        """How far the quantiles of the work differ with the crowd, as a logarithm."""
        logs = np.log(works + _JITTER)
        edges = np.unique(np.quantile(self.crowds, [0.2, 0.4, 0.6, 0.8, 0.93]))
        bands, usual = np.searchsorted(edges, self.crowds), np.quantile(logs, _QUANTILES)
        gaps = (np.abs(np.quantile(logs[bands == band], _QUANTILES) - usual).mean() for band in np.unique(bands))
        return float(np.average(list(gaps), weights=np.sqrt(np.unique(bands, return_counts=True)[1])))

    def candidates(self, slots: int | None, slack: float) -> Iterator[Recovered]:
        """The simplest first. `slack` is how far out of order the log's moments may be."""
        yield self._scored("none", slots or 1, self._spans)
        counts = [slots] if slots else [count for count in _SLOTS if count <= max(self.crowds.max(), 1)]
        passed, crowds = self._overtaking(slack)
        fitting = (k for k in itertools.count(1) if np.sum(passed >= k) <= 0.05 * np.sum(crowds >= k))
        fewest = next(fitting)
        yield self._scored("queued", slots or fewest, self.queued(slots or fewest), fewest <= (slots or fewest))
        for count in counts:
            yield self._scored("shared", count, self.shared(count))

    def _scored(self, model: Model, slots: int, works: Times, possible: bool = True) -> Recovered:
        return Recovered(model, slots, works, self.dependence(works) + (not possible))


def recover(
    starts: Times,
    spans: Times,
    servers: NDArray[np.intp] | int,
    model: Model | None,
    slots: int | None,
    coarse: bool,
) -> Recovered:
    """`servers` is each request's, or else how many there were. What is not given is found."""
    slack = 0.25 if coarse else _JITTER
    if isinstance(servers, int):
        pool = Timeline(starts, spans, np.zeros(len(starts), np.intp))
        together = servers * (slots or 1)
        found = list(pool.candidates(together if together > 1 else None, slack))
        if servers > 1 and coarse and model != "none":  # Too little is known to tell; nginx takes servers in turn.
            return Recovered(model or "shared", together, pool.shared(together, apart=True), 0.0, apart=True)
        if servers > 1:  # They may have had a queue each, and their requests in turn.
            turns = np.argsort(np.argsort(starts, kind="stable")) % servers
            apart = [*Timeline(starts, spans, turns).candidates(slots or 1, slack)][1:]
            apart.append(Recovered("shared", together, pool.shared(together, apart=True), 0.0))
            found += [
                replace(each, misfit=pool.dependence(each.works) + int(each.misfit), apart=True) for each in apart
            ]
    else:
        found = list(Timeline(starts, spans, servers).candidates(slots, slack))
    found = [each for each in found if model in (None, each.model)]
    best = min(each.misfit for each in found)
    return next(each for each in found if each.misfit <= 1.25 * best + 0.5 / math.sqrt(len(starts)))
