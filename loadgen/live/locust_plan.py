"""The options that we add to Locust, and the load that they describe. This module does not import Locust."""

from argparse import Namespace
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from sizewise.config.setting_types import Duration, Integer, Positive, parser_for
from sizewise.errors import UsageError
from sizewise.loadgen.workloads.options import Sigma, Sweep
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import Drawn

# Locust's web page and its master hand options on as text, so they stay text until a plan is made of them.
OPTIONS: dict[str, tuple[Any, str, str]] = {
    "sizes": (Drawn, "bimodal:small=1ms,large=100ms,p=0.01", "The distribution of sizes."),
    "rate": (Sweep, "", "Arrivals a second, of all users together; 100 if not given. A list is a list of steps."),
    "load": (Sweep, "", "Arriving work over --capacity, in place of --rate. A list is a list of steps."),
    "capacity": (Positive, "1", "The cluster's total of speed times slots."),
    "step": (Duration, "30s", "How long each step lasts. The last one goes on until the test ends."),
    "values": (Drawn, "", "The distribution of values; 1 if not given."),
    "size_noise": (Sigma, "0", "Give declared sizes a lognormal error with this sigma."),
    "seed": (Integer, "1", "One seed gives one sequence of jobs for each user."),
}

_BOUNDS = 0.01, 0.1, 1.0
_CLASSES = "below 10 ms", "10 to 100 ms", "100 ms to 1 s", "1 s and above"


@dataclass(frozen=True, eq=False)
class LocustRun:
    workload: Workload
    """At one arrival a second. Users scale its gaps."""
    steps: list[tuple[str, float]]
    """The name and the rate of each."""
    step: float

    def at(self, elapsed: float) -> tuple[str, float]:
        return self.steps[min(int(elapsed / self.step), len(self.steps) - 1)]

    def name(self, size: float, elapsed: float) -> str:
        """The row of Locust's statistics that a job belongs in."""
        step = f"{self.at(elapsed)[0]}, " if len(self.steps) > 1 else ""
        return f"{step}size {_CLASSES[bisect_right(_BOUNDS, size)]}"


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def plan_of(options: Namespace) -> LocustRun:
    """The same object for as long as the options stay the same. Raises `UsageError`."""
    return _plan(*(getattr(options, name) for name in OPTIONS))


@lru_cache(maxsize=1)
def _plan(*texts: str) -> LocustRun:
    given = Namespace()
    for (name, (kind, default, _)), text in zip(OPTIONS.items(), texts, strict=True):
        parse: Callable[[str], Any] = parser_for(kind)
        try:
            setattr(given, name, parse(text or default) if text or default else None)
        except UsageError as error:
            raise UsageError(f"{flag(name)}: {error}") from None
    if given.load and given.rate:
        raise UsageError("give --load or --rate, not both")
    if given.load and not given.sizes.mean:
        raise UsageError("jobs of size 0 make no load: give --rate in place of --load")
    if given.load:
        steps = [(f"load {load:g}", load * given.capacity / given.sizes.mean) for load in given.load]
    else:
        steps = [(f"rate {rate:g}", rate) for rate in given.rate or [100.0]]
    classes = (JobClass(1.0, 1, given.sizes),)
    workload = Workload(classes=classes, rate=1, values=given.values, size_noise=given.size_noise, seed=given.seed)
    return LocustRun(workload, steps, given.step)
