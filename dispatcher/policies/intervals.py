"""What the policies that give each worker an interval, of sizes or of values, have in common."""

import bisect
import itertools
from collections.abc import Iterable
from random import Random

from sizewise.dispatcher.policies.base import MOST_SHOWN, Workers, least
from sizewise.dispatcher.view import WorkerView
from sizewise.model.distributions import Distribution


def position(distribution: Distribution, n: int, x: float, rng: Random) -> float:
    """Where x falls, from 0 to 1, among the jobs (n = 0) or in their total (n = 1).

    An atom covers a stretch of that line. Drawing a point from it splits the atom among the workers there.
    """
    below, upto = distribution.bracket(n, x)
    total = distribution.mean if n else 1.0
    return (below + (upto - below) * rng.random()) / total if total else rng.random()


class Intervals:
    """Cuts the line from 0 to 1 among the members, in their order, in proportion to `shares`."""

    def __init__(self, members: Workers, shares: Iterable[float]) -> None:
        sums = list(itertools.accumulate(shares, initial=0.0))
        self._members = members
        self._edges = [each / (sums[-1] or 1) for each in sums]
        self._spans = dict(zip(members, itertools.pairwise(self._edges), strict=True))

    def cutoffs(self, distribution: Distribution, n: int) -> list[float]:
        """The sizes or values at which one member's interval ends and the next begins. `n` is as for `position`."""
        atoms = distribution.discretize(2000)
        sums = list(itertools.accumulate(p * x**n for x, p in zip(atoms.sizes, atoms.probabilities, strict=True)))
        return [atoms.sizes[bisect.bisect_left(sums, edge * sums[-1])] for edge in self._edges[1:-1][:MOST_SHOWN]]

    def owner(self, point: float, workers: Workers, rng: Random) -> WorkerView:
        """The candidate whose interval holds the point, or else the one whose interval is nearest."""
        if len(workers) == len(self._members):
            return self._members[bisect.bisect(self._edges, point, 1, len(self._members)) - 1]
        spans = (self._spans[worker] for worker in workers)
        return least(workers, [max(start - point, point - end) for start, end in spans], rng)
