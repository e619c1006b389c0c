"""A model tree (Quinlan, 1992) over the logarithm of cost, small enough to explain.

On the way to a leaf a request may be scaled by a power of a quantity, sorted by a threshold, or sorted by a choice.
A step is taken only if it explains far more than chance would among that many features. The leaves are running
means, so they follow drift until the next tree is grown.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from operator import itemgetter, mul
from statistics import fmean, median

from sizewise.dispatcher.sizes.features import Features
from sizewise.dispatcher.sizes.mean import Mean

Row = tuple[Features, float]
"""A request, and the logarithm of as much of its cost as is yet to be explained."""

_DEPTH, _FEWEST, _MOST_CASES = 5, 3, 24
_NEGLIGIBLE = 0.1**2
"""A variance that is not worth explaining."""
_PRICE_OF_POWER, _PRICE_OF_THRESHOLD, _PRICE_OF_CASE = 4, 9, 3
"""What each step must gain, in twice the log-likelihood. The more features there are, the more it costs too."""
_UNGROWN = Mean()
_ODD, _BEYOND = math.log(2), math.log(8)
"""How far the one most extreme value may lie from the next; and how far a power is trusted past what was seen."""


@dataclass(slots=True)
class Step:
    name: str
    branches: "dict[Hashable, Step | Mean]" = field(default_factory=dict, kw_only=True)
    """The one for `None` takes whatever has none of its own."""

    def follow(self, value: float | None) -> tuple[Hashable, float]:
        """The branch, and the logarithm of the factor. As it stands, it sorts by a choice."""
        return value if value in self.branches else None, 0.0


@dataclass(slots=True)
class Threshold(Step):
    above: float

    def follow(self, value: float | None) -> tuple[Hashable, float]:
        return (type(value) is float and value > self.above) or None, 0.0


@dataclass(slots=True)
class Power(Step):
    exponent: float
    centre: float = 0.0
    low: float = -math.inf
    high: float = math.inf

    def follow(self, value: float | None) -> tuple[Hashable, float]:
        if type(value) is not float:
            return None, 0.0
        power = self.exponent * (min(max(value, self.low), self.high) - self.centre)
        return None, min(max(power, -40.0), 40.0)


def leaf_of(node: Step | Mean, features: Features) -> tuple[Mean, float]:
    """The estimate is the leaf's value times the factor."""
    power = 0.0
    while not isinstance(node, Mean):
        branch, more = node.follow(features.get(node.name))
        node, power = node.branches[branch], power + more
    return node, math.exp(power)


def grow(rows: Sequence[Row], gains: Counter[str], depth: int = _DEPTH) -> Generator[int, None, Step | Mean]:
    """Yields how many values it has gone through, so that it can be spread over several requests.

    `gains` gets what each feature has explained.
    """
    costs = _winsorized([cost for _, cost in rows])
    if len(usual := [row for row, cost in zip(rows, costs, strict=True) if abs(row[1] - cost) < _ODD]) < len(rows):
        rows, costs = usual, _winsorized([cost for _, cost in usual])
    leaf, centre, count = Mean.of([math.exp(cost) for cost in costs]), fmean(costs), len(rows)
    spread = sum((cost - centre) ** 2 for cost in costs) + count * _NEGLIGIBLE
    if not depth or count < 2 * _FEWEST or spread < 1.2 * count * _NEGLIGIBLE:
        return leaf
    quantities: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    choices: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    for (features, _), cost in zip(rows, costs, strict=True):
        for name, value in features.items():
            (quantities if type(value) is float else choices)[name].append((value, cost - centre))
        yield len(features)
    best, best_score, best_gain = None, 2 * math.log(len(quantities) + len(choices) + 1), 0.0
    for columns, propose in (choices, _by_choice), (quantities, _by_quantity):
        for name, points in columns.items():
            for step, gain, price in propose(name, points, count) if len(points) >= _FEWEST else ():
                if (score := count * math.log(spread / max(spread - gain, 1e-9)) - price) > best_score:
                    best, best_score, best_gain = step, score, gain
            yield len(points)
    if best is None:
        return leaf
    gains[best.name] += round(100 * best_gain)
    if isinstance(best, Power):
        _refit_without_outliers(best, quantities[best.name])
    parts: defaultdict[Hashable, list[Row]] = defaultdict(list)
    for features, cost in rows:
        branch, power = best.follow(features.get(best.name))
        parts[branch].append((features, cost - power))
    best.branches = {None: Mean.of([leaf.value])}
    for branch, part in parts.items():
        best.branches[branch] = yield from grow(part, gains, depth - 1)
    return best


# Each proposal is a step, the sum of squares that it explains, and its price. The costs add up to 0.


def _by_choice(name: str, points: list[tuple[float, float]], count: int) -> Iterator[tuple[Step, float, float]]:
    groups = defaultdict(list)
    for value, cost in points:
        groups[value].append(cost)
    common = [(sum(costs), len(costs), value) for value, costs in groups.items() if len(costs) > 1]
    common.sort(key=lambda each: -(each[0] ** 2) / each[1])
    explained, rest, others, frequent = 0.0, 0.0, count, max(count / 12, 2)
    for cases, (total, size, _) in enumerate(common[:_MOST_CASES], 1):  # The most telling first.
        explained, rest, others = explained + total**2 / size, rest - total, others - size
        if others:
            # A frequent value gets a branch even if its mean is ordinary, since it may have a rule of its own.
            values = (each[2] for n, each in enumerate(common[:_MOST_CASES]) if n < cases or each[1] > frequent)
            step = Step(name, branches=dict.fromkeys(values, _UNGROWN))
            yield step, explained + rest**2 / others, cases * (_PRICE_OF_CASE + math.log(len(common)))


def _by_quantity(name: str, points: list[tuple[float, float]], count: int) -> Iterator[tuple[Step, float, float]]:
    points.sort(key=itemgetter(0), reverse=True)
    values, costs = zip(*points, strict=True)
    if values[0] == values[-1] and len(points) == count:
        return
    winsorized = _winsorized(values)
    centre = fmean(winsorized)
    offsets = [value - centre for value in winsorized]
    if (variance := sum(map(mul, offsets, offsets))) > 1e-9:
        exponent = sum(map(mul, offsets, costs)) / variance
        beyond = _BEYOND / max(abs(exponent) / 2, 1)
        power = Power(name, exponent, centre, winsorized[-1] - beyond, winsorized[0] + beyond)
        yield power, exponent**2 * variance, _PRICE_OF_POWER
    below = [*values[1:], values[-1] - 2 * _BEYOND]  # The last threshold only asks whether it is there.
    cuts = [
        (total**2 * count / (above * (count - above)), above)
        for above, total in enumerate(accumulate(costs), 1)
        if _FEWEST <= above <= count - _FEWEST and values[above - 1] > below[above - 1]
    ]
    if cuts:
        gain, above = max(cuts)
        yield Threshold(name, (values[above - 1] + below[above - 1]) / 2), gain, _PRICE_OF_THRESHOLD


def _refit_without_outliers(power: Power, points: list[tuple[float, float]]) -> None:
    """Fit it again without the points that lie far off, such as cache hits."""
    misses = [cost - power.follow(value)[1] for value, cost in points]
    middle = median(misses)
    far = 4 * median(abs(miss - middle) for miss in misses) + 0.1
    near = [point for point, miss in zip(points, misses, strict=True) if abs(miss - middle) < far]
    centre = fmean(value for value, _ in near)
    if (variance := sum((value - centre) ** 2 for value, _ in near)) > 1e-3 and near[0][0] < power.high:
        power.exponent = sum((value - centre) * cost for value, cost in near) / variance


def _winsorized(values: Sequence[float]) -> list[float]:
    """Draw the highest and the lowest value in, so that one odd value cannot decide anything."""
    if len(values) < _FEWEST:
        return list(values)
    ordered = sorted(values)
    low, high = ordered[1] - _ODD, ordered[-2] + _ODD
    return [low if value < low else high if value > high else value for value in values]
