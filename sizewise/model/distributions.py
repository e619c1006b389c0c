"""Distributions of sizes and values.

Each gives samples and partial moments. Everything that policies and formulas need follows from those two.
"""

import bisect
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from random import Random
from typing import Annotated

from sizewise.config.setting_types import Count, Duration, Positive, Probability, Time, listed, parsed_by
from sizewise.config.spec import Spec
from sizewise.config.units import parse_number, parse_time
from sizewise.errors import UsageError, needing_full_install


class Distribution(ABC):
    text = ""
    """The spec that it was made from, if any."""

    @abstractmethod
    def sample(self, rng: Random) -> float: ...

    @abstractmethod
    def moment(self, n: int, upto: float = math.inf) -> float:
        """E[Sⁿ; S ≤ upto]. With n = 0 this is the distribution function."""

    def bracket(self, n: int, x: float) -> tuple[float, float]:
        """E[Sⁿ; S < x] and E[Sⁿ; S ≤ x], which differ where x is an atom."""
        below = self.moment(n, x)
        return below, below

    @cached_property
    def mean(self) -> float:
        return self.moment(1)

    def quantile(self, p: float) -> float:
        """The least x with P(S ≤ x) ≥ p, by bisection on a logarithmic scale."""
        low, high = 1e-100, 1e100
        for _ in range(64):
            middle = math.sqrt(low * high)
            low, high = (low, middle) if self.moment(0, middle) >= p else (middle, high)
        return high

    def discretize(self, bins: int = 200) -> "Discrete":
        """Give one atom at the mean of each of `bins` geometric intervals, so that the overall mean is kept."""
        high = self.quantile(1 - 1e-10)
        low = max(self.quantile(1e-4), high * 1e-12)
        edges = [low * (high / low) ** (i / bins) for i in range(bins)] + [math.inf]
        below = [(0.0, 0.0)] + [(self.moment(0, x), self.moment(1, x)) for x in edges]
        parts = [(p1 - p0, m1 - m0) for (p0, m0), (p1, m1) in itertools.pairwise(below) if p1 - p0 > 1e-13]
        return Discrete([mass / p for p, mass in parts], [p for p, _ in parts])


class Discrete(Distribution):
    """Finitely many sizes, equally likely unless weighted."""

    def __init__(
        self,
        sizes: Annotated[Sequence[float], parsed_by(listed(parse_time), "TIMES")],
        weights: Annotated[Sequence[float] | None, parsed_by(listed(parse_number), "NUMBERS")] = None,
    ) -> None:
        weights = weights or [1.0] * len(sizes)
        if len(weights) != len(sizes) or not 0 < (total := sum(weights)) < math.inf:
            raise UsageError("weights must hold one number for each size, not all 0")
        merged: dict[float, float] = {}
        for size, weight in zip(sizes, weights, strict=True):
            if weight > 0:
                merged[size] = merged.get(size, 0.0) + weight / total
        self.sizes = sorted(merged)
        self.probabilities = [merged[size] for size in self.sizes]
        self._sums: dict[int, list[float]] = {}

    def _cumulative(self, n: int) -> list[float]:
        if n not in self._sums:
            terms = (p * size**n for size, p in zip(self.sizes, self.probabilities, strict=True))
            self._sums[n] = [0.0, *itertools.accumulate(terms)]
        return self._sums[n]

    def sample(self, rng: Random) -> float:
        return self.sizes[bisect.bisect(self._cumulative(0), rng.random(), 1, len(self.sizes)) - 1]

    def moment(self, n: int, upto: float = math.inf) -> float:
        return self._cumulative(n)[bisect.bisect(self.sizes, upto)]

    def bracket(self, n: int, x: float) -> tuple[float, float]:
        """Takes x for the nearest atom, since atoms often stand for the bins of a histogram."""
        i = bisect.bisect_left(self.sizes, x, hi=len(self.sizes) - 1)
        if i and x - self.sizes[i - 1] < self.sizes[i] - x:
            i -= 1
        sums = self._cumulative(n)
        return sums[i], sums[i + 1]

    def quantile(self, p: float) -> float:
        return self.sizes[bisect.bisect_left(self._cumulative(0), p, 1, len(self.sizes)) - 1]

    def discretize(self, bins: int = 200) -> "Discrete":
        return self if len(self.sizes) <= bins else super().discretize(bins)

    @property
    def spec(self) -> str:
        sizes, weights = (",".join(map(repr, column)) for column in (self.sizes, self.probabilities))
        return f"discrete:sizes={sizes},weights={weights}"


class Constant(Discrete):
    def __init__(self, size: Time) -> None:
        super().__init__([size])


class Bimodal(Discrete):
    def __init__(self, small: Time, large: Time, p: Probability) -> None:
        if small > large:
            raise UsageError("small must not be above large")
        super().__init__([small, large], [1 - p, p])


class Uniform(Distribution):
    def __init__(self, min: Time, max: Duration) -> None:
        self.low, self.high = _interval(min, max)

    def sample(self, rng: Random) -> float:
        return rng.uniform(self.low, self.high)

    def moment(self, n: int, upto: float = math.inf) -> float:
        x = min(max(upto, self.low), self.high)
        return (math.pow(x, n + 1) - math.pow(self.low, n + 1)) / ((n + 1) * (self.high - self.low))


class Erlang(Distribution):
    def __init__(self, k: Count, mean: Duration) -> None:
        self.k, self.scale = k, mean / k

    def sample(self, rng: Random) -> float:
        return rng.gammavariate(self.k, self.scale)

    def moment(self, n: int, upto: float = math.inf) -> float:
        whole = self.scale**n * math.prod(range(self.k, self.k + n))
        return whole * _gamma_below(self.k + n, upto / self.scale)


class Exponential(Erlang):
    def __init__(self, mean: Duration) -> None:
        super().__init__(1, mean)

    def sample(self, rng: Random) -> float:
        return -self.scale * math.log(1.0 - rng.random())


class Pareto(Distribution):
    """Bounded: the density is proportional to x^(−α−1) from `min` to `max`."""

    def __init__(self, alpha: Positive, min: Duration, max: Duration) -> None:
        self.alpha = alpha
        self.low, self.high = _interval(min, max)
        self._kept = 1 - math.pow(min / max, alpha)

    def sample(self, rng: Random) -> float:
        return self.low / math.pow(1 - self._kept * rng.random(), 1 / self.alpha)

    def moment(self, n: int, upto: float = math.inf) -> float:
        span = math.log(min(max(upto, self.low), self.high) / self.low)
        power = n - self.alpha
        integral = math.expm1(power * span) / power if power else span
        return self.alpha * math.pow(self.low, n) * integral / self._kept


class Weibull(Distribution):
    def __init__(self, shape: Positive, scale: Duration) -> None:
        if not 0.05 <= shape <= 1000:
            raise UsageError("shape must be from 0.05 to 1000")
        self.shape, self.scale = shape, scale

    def sample(self, rng: Random) -> float:
        return rng.weibullvariate(self.scale, self.shape)

    def moment(self, n: int, upto: float = math.inf) -> float:
        if upto <= 0:
            return 0.0
        a, log_x = 1 + n / self.shape, self.shape * math.log(upto / self.scale)
        return self.scale**n * math.gamma(a) * _gamma_below(a, math.exp(log_x) if log_x < 700 else math.inf)


class Lognormal(Distribution):
    def __init__(self, mean: Duration, sigma: Positive) -> None:
        if sigma > 10:
            raise UsageError("sigma must not be above 10")
        self.mu, self.sigma = math.log(mean) - sigma**2 / 2, sigma

    def sample(self, rng: Random) -> float:
        return rng.lognormvariate(self.mu, self.sigma)

    def moment(self, n: int, upto: float = math.inf) -> float:
        if upto <= 0:
            return 0.0
        z = (math.log(upto) - self.mu) / self.sigma - n * self.sigma
        return math.exp(n * self.mu + (n * self.sigma) ** 2 / 2) * math.erfc(-z / math.sqrt(2)) / 2


class Mixture(Distribution):
    def __init__(self, parts: Iterable[tuple[float, Distribution]]) -> None:
        """`parts` pairs each distribution with its probability."""
        self.parts = list(parts)

    def sample(self, rng: Random) -> float:
        u = rng.random()
        for p, part in self.parts[:-1]:
            if (u := u - p) < 0:
                return part.sample(rng)
        return self.parts[-1][1].sample(rng)

    def moment(self, n: int, upto: float = math.inf) -> float:
        return sum(p * part.moment(n, upto) for p, part in self.parts)

    def bracket(self, n: int, x: float) -> tuple[float, float]:
        return self.moment(n, math.nextafter(x, -1)), self.moment(n, x)


class Hyperexponential(Mixture):
    def __init__(self, p: Probability, mean1: Duration, mean2: Duration) -> None:
        super().__init__([(p, Exponential(mean1)), (1 - p, Exponential(mean2))])


DISTRIBUTIONS = {
    "const": f"{__name__}:Constant",
    "exp": f"{__name__}:Exponential",
    "uniform": f"{__name__}:Uniform",
    "erlang": f"{__name__}:Erlang",
    "hyperexp": f"{__name__}:Hyperexponential",
    "bimodal": f"{__name__}:Bimodal",
    "pareto": f"{__name__}:Pareto",
    "weibull": f"{__name__}:Weibull",
    "lognormal": f"{__name__}:Lognormal",
    "discrete": f"{__name__}:Discrete",
}


def make_distribution(text: str) -> Distribution:
    spec = Spec.parse(text)
    try:
        distribution = spec.build(spec.lookup("distribution", DISTRIBUTIONS, Distribution))
        with needing_full_install(f"the distribution {spec.name}"):
            distribution.moment(0, 1.0)  # If a partial moment needs scipy, say so before any request has come.
        if math.isfinite(distribution.moment(2)):
            distribution.text = text
            return distribution
    except ArithmeticError:
        pass
    raise UsageError(f"{spec.name}: too extreme to compute with; change {' or '.join(spec.parameters)}")


Drawn = Annotated[Distribution, parsed_by(make_distribution, "SPEC")]


def _interval(low: float, high: float) -> tuple[float, float]:
    if low >= high:
        raise UsageError("min must be below max")
    return low, high


def _gamma_below(a: float, x: float) -> float:
    """The regularised lower incomplete gamma function."""
    if x == math.inf:
        return 1.0
    from scipy.special import gammainc  # Most dispatchers and workers never need scipy.

    return float(gammainc(a, max(x, 0.0)))
