"""What a policy or a scheduler may know of the workload: given where it is known, else learned."""

import math
from collections import defaultdict

from sizewise.model.distributions import Constant, Discrete, Distribution
from sizewise.model.job import Job, size_rank

_BIN_WIDTH = 1.1
_MEMORY = 20_000
"""Jobs. Older ones fade, so that what is learned follows a drifting workload."""


class Histogram:
    """Geometric bins that each keep their weight and mean. Memory grows with the range, not the count."""

    def __init__(self) -> None:
        self._bins: dict[int, tuple[float, float]] = {}

    def add(self, x: float) -> None:
        index = size_rank(x, _BIN_WIDTH)
        weight, mass = self._bins.get(index, (0.0, 0.0))
        self._bins[index] = weight + 1, mass + x

    def harvest(self, fade: float) -> Discrete:
        """The distribution so far. What it holds then weighs `fade` times as much against what follows."""
        seen = Discrete([m / w for w, m in self._bins.values()], [w for w, _ in self._bins.values()])
        faded = {i: (w * fade, m * fade) for i, (w, m) in self._bins.items() if w * fade > 1e-3}
        self._bins = faded or self._bins
        return seen


class Traffic:
    """The sizes, values and arrival rate of the jobs.

    Whoever derives a table from these builds it again when `version` has changed.
    """

    def __init__(
        self,
        sizes: Distribution | None = None,
        values: Distribution | None = None,
        rate: float | None = None,
        load: float | None = None,
    ) -> None:
        self.sizes = sizes or Constant(0.01)
        self.sizes_by_slots: dict[int, Distribution] = {}
        """The sizes of the jobs that need a given number of slots, where those are known apart."""
        self.values = values or Constant(1.0)
        self.rate = rate or 0.0
        """Jobs a second: of the whole cluster for a policy, of one worker for a scheduler."""
        self.load = load or 0.9
        """As given, never learned: it sets the width of size ranks, which must stay put."""
        self.dispatchers = 1
        """How many share the arrivals, and so the factor between the rate seen here and `rate`."""
        self.version = 0
        self._sizes = None if sizes else Histogram()
        self._sizes_by_slots: defaultdict[int, Histogram] = defaultdict(Histogram)
        self._values = None if values else Histogram()
        self.learns_rate = rate is None
        self.learns = not (sizes and values and rate)
        self._count = self._span = 0.0
        self._fresh = 0
        self._updated = math.nan

    def observe(self, size: float, job: Job, now: float) -> None:
        """Learn from one job. `size` is its declared size, or its true one once that is known."""
        if self._sizes:
            self._sizes.add(size)
            self._sizes_by_slots[job.slots].add(size)
        if self._values:
            self._values.add(job.value)
        if math.isnan(self._updated):
            self._updated = now
        self._fresh += 1
        # Often at first, then every thousand jobs, but not so often that building tables slows dispatch.
        if self._fresh >= self._count or (self._fresh >= 1000 and now - self._updated >= 1):
            self._update(now)

    def _update(self, now: float) -> None:
        factor = math.exp(-min(self._fresh / _MEMORY, 1))
        self._count = self._count * factor + self._fresh
        self._span = self._span * factor + now - self._updated
        self._fresh, self._updated = 0, now
        if self._sizes:
            self.sizes = self._sizes.harvest(factor)
            self.sizes_by_slots = {n: each.harvest(factor) for n, each in self._sizes_by_slots.items()}
        if self._values:
            self.values = self._values.harvest(factor)
        if self.learns_rate and self._span > 0:
            self.rate = self.dispatchers * self._count / self._span
        self.version += 1
