"""Building blocks for metrics. The request path only bumps plain numbers; a scrape turns them into samples."""

import asyncio
import itertools
import math
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

SECONDS = (*(float(f"{m}e{e}") for e in range(-4, 2) for m in (1, 2.5, 5)), 120.0, 300.0, 600.0)


class Buckets:
    """One series of a histogram."""

    __slots__ = ("bounds", "counts", "total")

    def __init__(self, bounds: Sequence[float] = SECONDS) -> None:
        self.bounds, self.counts, self.total = bounds, [0] * (len(bounds) + 1), 0.0

    def observe(self, x: float) -> None:
        self.counts[bisect_left(self.bounds, x)] += 1
        self.total += x

    def observe_all(self, values: Iterable[float]) -> None:
        ordered, below = sorted(values), 0
        self.total += sum(ordered)
        for place, bound in enumerate((*self.bounds, math.inf)):
            self.counts[place] += (upto := bisect_right(ordered, bound)) - below
            below = upto


def histogram(name: str, text: str, series: Buckets | Mapping[str, Buckets], label: str = "") -> Metric:
    family = HistogramMetricFamily(f"sizewise_{name}", text, labels=[label] if label else [])
    for key, each in series.items() if isinstance(series, Mapping) else [("", series)]:
        bounds = [*map(floatToGoString, each.bounds), "+Inf"]
        buckets = list(zip(bounds, itertools.accumulate(each.counts), strict=True))
        family.add_metric([key] if label else [], buckets, each.total)
    return family


def counter(name: str, text: str, series: float | Mapping[str, float], label: str = "") -> Metric:
    return _filled(CounterMetricFamily(f"sizewise_{name}", text, labels=[label] if label else []), series)


def gauge(name: str, text: str, series: float | Mapping[str, float], label: str = "") -> Metric:
    return _filled(GaugeMetricFamily(f"sizewise_{name}", text, labels=[label] if label else []), series)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, series: float | Mapping[str, float]) -> Metric:
    if isinstance(series, Mapping):
        for key, value in series.items():
            family.add_metric([key], value)
    else:
        family.add_metric([], series)
    return family


async def watch_loop_lag(lag: Buckets, period: float = 0.25) -> None:
    while True:
        due = time.monotonic() + period
        await asyncio.sleep(period)
        lag.observe(max(time.monotonic() - due, 0.0))
