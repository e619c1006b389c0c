"""The setups worth trying, how they fare, and the one to choose for each kind of server."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from sizewise.config.settings import DEFAULT_POLICY, DEFAULT_SCHEDULER
from sizewise.loadgen.advice.scenario import Scenario
from sizewise.loadgen.notices import progress
from sizewise.loadgen.results import Measured, Run
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.trials import Experiment, simulate_all
from sizewise.loadgen.workloads.cluster import Cluster

Goal = Literal["mean", "p99", "slowdown", "value"]

FIGURES: dict[Goal, str] = {
    "mean": "mean",
    "p99": "p99",
    "slowdown": "mean_slowdown",
    "value": "mean_value_weighted",
}
"""The field of a run that each goal seeks to lower."""

USUAL = ("jsq/ps", "round-robin/ps", "jsq/fcfs", "round-robin/fcfs")
"""Least connections and round robin, over servers that share their time and servers that take turns."""

_ONE_SLOT = (f"{DEFAULT_POLICY}/{DEFAULT_SCHEDULER}", "least-delay/srpt", "guarded-least-delay/rs")
_SEVERAL_SLOTS = ("least-delay/server-filling:order=srpt", "jsq/first-fit-srpt")
_BY_VALUE = ("guarded-least-delay:rank=value/wsrpt", "lava/ps")
_HOLDING = ("queue-boost/fcfs", "queue-sjf/fcfs", "queue-fcfs/fcfs")
_BLIND = (*USUAL, "lava/ps", "queue-fcfs/fcfs", "random/ps", "random/fcfs")
"""These never read a size, so noise changes nothing and one simulation is enough."""

TIE = 0.02
"""Within this share of the best, the earlier candidate is chosen: a usual one, else the default, else one
that starves no job."""
_SMALL_GAIN = 0.1


@dataclass(frozen=True)
class Entry:
    setup: Setup
    exact: Measured
    noisy: Measured

    @property
    def preempts(self) -> bool:
        return self.setup.make_scheduler().preemptive

    @property
    def usual(self) -> bool:
        return self.setup.name in USUAL


@dataclass(frozen=True)
class Verdict:
    """The choice for one kind of server, beside the best of the usual setups that it could run."""

    choice: Entry
    baseline: Entry
    gain: float
    """The share of the baseline's figure that the choice saves, with noisy sizes."""
    exact_gain: float
    leader: Entry
    """The very best, which the choice ties with."""

    @property
    def small(self) -> bool:
        return self.gain < _SMALL_GAIN


@dataclass(frozen=True)
class Ranking:
    """By the figures with noisy sizes, since a size is seldom known exactly before the job has run."""

    goal: Goal
    noise: float
    entries: Sequence[Entry]
    """In order of preference, which breaks ties."""
    today: Entry | None = None
    """The setup that seems to have written the log."""

    def score(self, result: Measured) -> float:
        return figure_of(result.run, self.goal)

    @property
    def best_first(self) -> list[Entry]:
        return sorted(self.entries, key=lambda entry: self.score(entry.noisy))

    def verdict(self, preemptible: bool) -> Verdict:
        possible = [entry for entry in self.best_first if preemptible or not entry.preempts]
        bound = self.score(possible[0].noisy) * (1 + TIE)
        choice = min((entry for entry in possible if self.score(entry.noisy) <= bound), key=self.entries.index)
        baseline = choice if choice.usual else next(entry for entry in possible if entry.usual)
        usual = self.score(baseline.exact)
        gain, exact_gain = (1 - self.score(each) / usual if usual else 0.0 for each in (choice.noisy, choice.exact))
        return Verdict(choice, baseline, gain, exact_gain, possible[0])


def figure_of(run: Run, goal: Goal) -> float:
    return getattr(run, FIGURES[goal]) or 0.0


def candidates(scenario: Scenario) -> list[Setup]:
    """In order of preference."""
    wide = scenario.workload.widest > 1
    names: tuple[str, ...] = (
        *USUAL,
        *(_SEVERAL_SLOTS if wide else _ONE_SLOT),
        *(_BY_VALUE if scenario.valued else ()),
        *_HOLDING,
    )
    names += (scenario.today.setup,) if scenario.today and scenario.today.setup not in names else ()
    return [setup for setup in map(Setup.parse, names) if not wide or setup.make_scheduler().wide]


def cluster_for(setup: Setup, scenario: Scenario) -> Cluster:
    """A log of requests is an application's, and our workers would run that in their pool of processes."""
    ours = setup.name not in _BLIND and setup.make_scheduler().preemptive
    return replace(scenario.cluster, task="pool") if ours and scenario.workload.routes else scenario.cluster


def rank(scenario: Scenario, goal: Goal, noise: float) -> Ranking:
    """Every candidate gets the same jobs at the same times, and the same errors in their sizes."""
    workload = scenario.workload
    exact = replace(workload, trace=workload.trace and replace(workload.trace, estimates=None))
    workloads = {False: exact, True: replace(workload, size_noise=noise)}
    guesses = {
        setup: (scenario.learned or noise > 0) and setup.name not in _BLIND for setup in candidates(scenario)
    }
    experiments = {
        (setup, each): Experiment(setup, cluster_for(setup, scenario), workloads[each], keep_records=True)
        for setup, guessing in guesses.items()
        for each in (False, guessing)
    }
    with progress("Simulating", len(experiments)) as tick:
        results = dict(zip(experiments, simulate_all(list(experiments.values()), tick), strict=True))
    entries = [Entry(setup, results[setup, False], results[setup, guessing]) for setup, guessing in guesses.items()]
    today = next((entry for entry in entries if scenario.today and entry.setup.name == scenario.today.setup), None)
    return Ranking(goal, noise, entries, today)
