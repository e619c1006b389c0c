"""A distribution as arrays of sizes and probabilities, over which every formula is a sum.

A discrete distribution keeps its own atoms, so that ties between equal sizes are right. A continuous one becomes
many narrow bins, which together keep its first two moments.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import bisect

from sizewise.model.distributions import Discrete, Distribution, Mixture

Array = NDArray[np.float64]

_BINS = 20_000
_END = 1e-9
"""The share of the jobs that the first bin holds, and of the load that the last one holds."""


@dataclass(frozen=True)
class Atoms:
    x: Array
    """In rising order."""
    p: Array

    @classmethod
    def mix(cls, parts: Iterable[tuple[float, "Atoms"]]) -> Self:
        sizes, weights = zip(*((part.x, share * part.p) for share, part in parts if share), strict=True)
        x, index = np.unique(np.concatenate(sizes), return_inverse=True)
        return cls(x, np.bincount(index, np.concatenate(weights)).astype(float))

    def scaled(self, factor: float) -> "Atoms":
        return Atoms(self.x * factor, self.p)

    def expect(self, values: Array) -> float:
        return float(np.sum(self.p * values))

    def partial(self, n: int, ranks: Array | None = None) -> tuple[Array, Array]:
        """For each size, E[Sⁿ] over the jobs of lower rank, and over those of no higher. Ranks rise with size."""
        ranks = self.x if ranks is None else ranks
        sums = np.cumsum(np.append(0.0, self.p * self.x**n))
        return sums[np.searchsorted(ranks, ranks, "left")], sums[np.searchsorted(ranks, ranks, "right")]

    def mean_slowdown(self, response: Array) -> float | None:
        """Over the jobs of size above 0. None if the very smallest decide it, as when it is infinite."""
        served = self.x > 0
        p = self.p[served]
        terms = p * response[served] / self.x[served]
        if not terms.size or terms[np.cumsum(p) < 10 * _END].sum() > terms.sum() / 1000:
            return None
        return float(terms.sum() / p.sum())


@lru_cache(maxsize=32)
def atoms_of(sizes: Distribution) -> Atoms:
    if isinstance(sizes, Discrete):
        return Atoms(np.array(sizes.sizes), np.array(sizes.probabilities))
    if isinstance(sizes, Mixture):
        return Atoms.mix((share, atoms_of(part)) for share, part in sizes.parts)

    log_high = bisect(lambda u: sizes.moment(1, math.exp(u)) - (1 - _END) * sizes.mean, -700, 700)
    edges = np.array([0, *np.geomspace(sizes.quantile(_END), math.exp(log_high), _BINS), math.inf])
    first, second = (np.diff([sizes.moment(n, edge) for edge in edges.tolist()]) for n in (1, 2))
    kept = (first > 0) & (second > 0)
    # Far out, the moments have digits left when the probabilities have none, so work back from the moments.
    x = np.clip(second[kept] / first[kept], edges[:-1][kept], edges[1:][kept])
    return Atoms(x, first[kept] / x)
