"""Workloads: which jobs arrive when. One seed gives the same jobs to every setup, live or simulated."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from random import Random
from typing import Self

from sizewise.config.setting_types import parse_count, parse_positive
from sizewise.errors import UsageError, quoted
from sizewise.loadgen.traces import Trace
from sizewise.loadgen.workloads.replay import Replayed
from sizewise.model.distributions import Constant, Discrete, Distribution, Mixture, make_distribution
from sizewise.model.job import FLOOD, Job
from sizewise.model.traffic_profile import Traffic


@dataclass(frozen=True)
class JobClass:
    share: float
    """Of the arrivals."""
    slots: int
    sizes: Distribution

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            share, slots, sizes = text.split("/", 2)
            parsed = parse_positive(share), parse_count(slots)
        except ValueError:
            wanted = "SHARE/SLOTS/SIZES, such as 0.25/4/exp:mean=1s"
            raise UsageError(f"--job-class takes {wanted}, not {quoted(text)}") from None
        return cls(*parsed, make_distribution(sizes))


@dataclass(frozen=True)
class Flood:
    clients: int
    sizes: Distribution

    @classmethod
    def parse(cls, text: str) -> Self:
        clients, _, sizes = text.partition("/")
        if not (clients.isdecimal() and len(clients) < 5 and int(clients) and sizes):
            raise UsageError(f"--flood takes CLIENTS/SIZES, such as 64/const:size=4ms, not {quoted(text)}")
        if (flood := cls(int(clients), make_distribution(sizes))).sizes.mean < 1e-6:
            raise UsageError("--flood takes sizes of at least 1us, or its jobs would have no end")
        return flood

    def jobs(self, seed: int, trial: int = 0) -> Iterator[Job]:
        """Their numbers lie beyond those of the other jobs. The caller gives each its arrival."""
        rng = Random(f"{seed}/{trial}/flood")
        for number in itertools.count(2**48):
            yield Job(number, size := self.sizes.sample(rng), work=size, tenant=FLOOD)


def classes_of(trace: Trace) -> tuple[JobClass, ...]:
    """A trace's own distribution of sizes, for each number of slots in it."""
    sizes: dict[int, list[float]] = {}
    for size, slots in zip(trace.sizes, trace.slots or itertools.repeat(1), strict=False):
        sizes.setdefault(slots, []).append(size)
    return tuple(JobClass(len(each) / len(trace.sizes), n, Discrete(each)) for n, each in sorted(sizes.items()))


@dataclass(frozen=True, kw_only=True)
class Workload:
    classes: tuple[JobClass, ...]
    """Their shares sum to 1."""
    rate: float
    """Arrivals a second."""
    values: Distribution | None = None
    size_noise: float = 0.0
    """A declared size is the true one times e^(σZ), with Z standard normal."""
    duration: float = math.inf
    jobs: int | None = None
    seed: int = 1
    trace: Trace | None = None
    """Replayed, with its times scaled to `rate`. Without one, arrivals are Poisson."""
    tenants: int | None = None
    flood: Flood | None = None
    skew: float = 1.0
    """The first dispatcher's traffic over that of each other one."""
    routes: Sequence[str] = ()
    """Of the trace's jobs, if they are requests to an application."""
    requests: Sequence[Replayed] = ()
    """What to send for each job, over and over, in place of its size."""

    @cached_property
    def sizes(self) -> Distribution:
        if len(self.classes) == 1:
            return self.classes[0].sizes
        return Mixture((each.share, each.sizes) for each in self.classes)

    @property
    def mean_area(self) -> float:
        """The mean of size × slots."""
        return sum(each.share * each.slots * each.sizes.mean for each in self.classes)

    @property
    def widest(self) -> int:
        return max(each.slots for each in self.classes)

    @property
    def expected_jobs(self) -> float:
        return min(
            self.rate * self.duration, self.jobs or math.inf, len(self.trace.sizes) if self.trace else math.inf
        )

    def load(self, capacity: float) -> float:
        return float(f"{self.rate * self.mean_area / capacity:.14g}")  # As asked for, and not 0.8000000000000002.

    def traffic(self, capacity: float, share: float = 1.0) -> Traffic:
        """What policies may know. A scheduler's worker gets `share` of the arrivals."""
        values = self.values or (Discrete(self.trace.values) if self.trace and self.trace.values else Constant(1))
        traffic = Traffic(self.sizes, values, self.rate * share, self.load(capacity))
        for slots in {each.slots for each in self.classes} if self.widest > 1 else ():
            alike = [each for each in self.classes if each.slots == slots]
            total = sum(each.share for each in alike)
            traffic.sizes_by_slots[slots] = Mixture((each.share / total, each.sizes) for each in alike)
        return traffic

    def arrivals(self, dispatchers: int = 1, trial: int = 0) -> Iterator[tuple[Job, int]]:
        """Each job in order of arrival, with the index of the dispatcher that it goes to."""

        def stream(purpose: str) -> Random:
            # One generator for each purpose, so that adding noise or values leaves the rest as it was.
            return Random(f"{self.seed}/{trial}/{purpose}")

        noise, worth, spread = stream("noise"), stream("values"), stream("spread").random
        source = self._replayed(self.trace) if self.trace else self._poisson(stream("times"), stream("sizes"))
        owners, ranks = stream("tenants"), range(1, (self.tenants or bool(self.flood)) + 1)
        zipf = list(itertools.accumulate(1 / rank for rank in ranks))
        extra = self.skew - 1
        for job in itertools.islice(source, self.jobs):
            if job.arrival > self.duration:
                return
            if self.size_noise:
                job.size *= noise.lognormvariate(0, self.size_noise)
            if zipf:
                job.tenant = f"tenant-{owners.choices(ranks, cum_weights=zipf)[0]}"
            if self.values:
                job.value = self.values.sample(worth)
            yield job, max(int(spread() * (dispatchers + extra) - extra), 0) if dispatchers > 1 else 0

    def _poisson(self, times: Random, sizes: Random) -> Iterator[Job]:
        now, rate, chosen = 0.0, self.rate, self.classes[0]
        shares = list(itertools.accumulate(each.share for each in self.classes))
        mixed, uniform, log = len(shares) > 1, times.random, math.log
        for number in itertools.count():
            now -= log(1.0 - uniform()) / rate
            if mixed:
                [chosen] = sizes.choices(self.classes, cum_weights=shares)
            size = chosen.sizes.sample(sizes)
            yield Job(number, size, now, 1.0, chosen.slots, size)

    def _replayed(self, trace: Trace) -> Iterator[Job]:
        assert trace.times is not None
        stretch = trace.rate / self.rate
        for i, (time, size) in enumerate(zip(trace.times, trace.sizes, strict=True)):
            value, slots = trace.values[i] if trace.values else 1.0, trace.slots[i] if trace.slots else 1
            declared, route = trace.estimates[i] if trace.estimates else size, self.routes[i] if self.routes else ""
            yield Job(i, declared, time * stretch, value, slots, size, route=route)
