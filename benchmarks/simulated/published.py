"""The figures that `benchmarks.simulated.papers` reproduces, and the scenarios that give them.

docs/papers.md says where each reference comes from.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from random import Random

import numpy as np
from scipy.optimize import bisect, brentq

from sizewise.dispatcher.policies import make_policy
from sizewise.dispatcher.view import ReportedView, WorkerView
from sizewise.loadgen.results import Measured
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.model.distributions import Pareto, make_distribution
from sizewise.model.job import Job

EXP = make_distribution("exp:mean=1")


@dataclass(frozen=True)
class Scenario:
    name: str
    cluster: Cluster
    workload: WorkloadOptions
    trials: int = 4
    warmup: float = 0.05
    keep_records: bool = False


@dataclass(frozen=True)
class Reference:
    text: str
    low: float
    high: float


def near(figure: float, percent: float) -> Reference:
    return Reference(f"{figure:g} ± {percent:g}%", figure * (1 - percent / 100), figure * (1 + percent / 100))


def between(low: float, high: float) -> Reference:
    return Reference(f"{low:g} to {high:g}", low, high)


def mean(result: Measured) -> float:
    assert result.run.mean
    return result.run.mean


@dataclass(frozen=True)
class Figure:
    scenario: Scenario
    setup: str
    reference: Reference
    what: str = "E[T]"
    measure: Callable[[Measured], float] = mean
    formula: bool = False
    """Whether it comes from `sizewise predict` rather than from the simulator."""
    quick: bool = False
    """Whether the quick form has it."""
    explained: bool = False
    """Whether it is known to differ, for a cause that docs/papers.md gives."""


def detail(name: str) -> Callable[[Measured], float]:
    return lambda result: result.run.details[name]


def guardrails() -> Iterator[Figure]:
    pareto, bimodal = "pareto:alpha=1.5,min=1,max=1e6", "bimodal:small=1,large=1000,p=0.0005"
    # For each policy, the mean without guardrails and with them.
    policies = "lwl", "random", "jsq", "round-robin", "jsq:d=2", "sita-e", "fpi"
    means = {
        (pareto, 0.8): ((37.6, 62.0, 35.2, 51.3, 43.4, 80.5, 35.4), (34.9, 44.0, 35.3, 42.4, 39.2, 45.3, 34.6)),
        (pareto, 0.98): ((110.8, 119.2, 54.1, 98.7, 65.9, 533.5, 67.5), (66.2, 73.7, 59.3, 70.5, 64.4, 79.2, 62.7)),
        (bimodal, 0.8): ((99.9, 33.2, 17.9, 27.7, 22.2, 43.2), (17.5, 20.0, 17.7, 20.6, 18.8, 18.8)),
        (bimodal, 0.98): ((621.5, 70.8, 30.8, 61.9, 37.6, 263.4), (29.7, 34.2, 30.4, 33.6, 32.7, 31.8)),
    }
    defaults = 33.8, 51.7, 17.1, 29.2
    for ((sizes, load), rows), default in zip(means.items(), defaults, strict=True):
        scenario = Scenario(
            f"{sizes.partition(':')[0]}, load {load}",
            Cluster(workers=10, speed=(0.1,)),
            WorkloadOptions(sizes=make_distribution(sizes), load=(load,), duration=1e6),
            trials=4,
            warmup=0,
        )
        tolerance = 5 if load == 0.8 else 10
        for guard, row in zip(("", "guarded-"), rows, strict=True):
            for policy, figure in zip(policies, row, strict=False):
                reference = near(figure, 10 if (sizes, guard + policy) == (bimodal, "lwl") else tolerance)
                quick = (sizes, load, policy) == (pareto, 0.8, "random")
                yield Figure(scenario, f"{guard}{policy}/srpt", reference, quick=quick)
        yield Figure(scenario, "guarded-least-delay/srpt", near(default, tolerance))
        if (sizes, load) == (pareto, 0.8):
            for i, cutoff in enumerate((1.2343, 1.5617, 2.0391, 2.7741, 3.9920, 6.2313, 11.059, 24.801, 98.224), 1):
                measure = detail(f"cutoff_{i}")
                yield Figure(scenario, "sita-e/fcfs", near(cutoff, 0.1), f"cutoff {i}", measure, formula=True)


def workloads() -> Iterator[Figure]:
    def stretch(result: Measured) -> float:
        assert result.run.mean_service
        return mean(result) / result.run.mean_service

    columns = "bimodal:small=1,large=100,p=0.01", "pareto:alpha=1.1,min=1,max=1000", "exp:mean=1"
    rows = {
        "queue-fcfs/fcfs": (8.4, 6.7, 1.67),
        "lwl/fcfs": (8.4, 6.7, 1.67),
        "jsq:d=2/ps": (2.92, 2.96, 2.98),
        "jsq/ps": (1.86, 1.92, 1.91),
        "queue-sjf/fcfs": (3.7, 1.56, 1.30),
        "jsq/srpt": (1.37, 1.37, 1.39),
        "guarded-lwl/srpt": (1.34, 1.45, 1.38),
        "guarded-least-delay/srpt": (1.31, 1.31, 1.32),
        "random/srpt": (1.24, 1.19, 1.22),
    }
    for column, sizes in enumerate(columns):
        name = sizes.partition(":")[0]
        workload = WorkloadOptions(sizes=make_distribution(sizes), load=(0.9,), jobs=250_000)
        apart = Scenario(name, Cluster(workers=10), workload)
        pooled = Scenario(f"{name}, one worker of ten slots", Cluster(slots=10), workload)
        for setup, row in rows.items():
            reference = near(row[column], 15 if row[column] > 3 else 5)
            quick = name == "exp" and setup in ("jsq/ps", "guarded-least-delay/srpt")
            scenario = pooled if setup == "random/srpt" else apart
            yield Figure(scenario, setup, reference, "E[T] / E[S]", stretch, quick=quick)


def jiq() -> Iterator[Figure]:
    def empty(result: Measured) -> float:
        hits, misses = (result.run.details[f"iqueue_{name}"] for name in ("hits", "misses"))
        return misses / (hits + misses)

    rows = {
        (500, 50, 0.6): (1.136, {"jiq": 1.205, "jiq:d=2": 1.027, "jsq:d=2": 1.408}),
        (500, 50, 0.9): (1.818, {"jiq": 1.845, "jiq:d=2": 1.483, "jsq:d=2": 2.617}),
        (600, 15, 0.9): (1.220, {"jiq": 1.241, "jiq:d=2": 1.042}),
        (500, 50, 0.99): (10.0, {"jiq": 9.25, "jiq:threshold=2": 2.84, "jsq:d=2": 5.53}),
    }
    for (workers, dispatchers, load), (limit, means) in rows.items():
        # Near load 1, hundreds of workers take a million jobs to fill.
        jobs, warmup, tolerance = (1_500_000, 0.5, 15) if load == 0.99 else (200_000, 0.25, 4)
        scenario = Scenario(
            f"{workers} workers, {dispatchers} dispatchers, load {load}",
            Cluster(workers=workers, dispatchers=dispatchers),
            WorkloadOptions(sizes=EXP, load=(load,), jobs=jobs),
            warmup=warmup,
        )
        yield Figure(scenario, "jiq/fcfs", near(limit, 0.1), formula=True)
        for policy, figure in means.items():
            yield Figure(scenario, f"{policy}/fcfs", near(figure, tolerance), quick=load == 0.6)
        if load == 0.6:
            what = "empty I-queues"
            yield Figure(scenario, "jiq/fcfs", near(0.2, 0.1), what, detail("empty_iqueues"), formula=True)
            yield Figure(scenario, "jiq/fcfs", near(0.178, 4), what, empty)
            yield Figure(scenario, "jiq:d=2/fcfs", near(0.027, 4), what, empty)


def sita() -> Iterator[Figure]:
    def waiting(result: Measured) -> float:
        assert result.run.mean_slowdown
        return result.run.mean_slowdown - 1

    def pareto(alpha: float) -> Pareto:
        return Pareto(alpha, brentq(lambda low: Pareto(alpha, low, 1e10).mean - 3000, 1, 3000), 1e10)

    # The paper gives plots and words: lwl is under 1 at high α, and "on the order of 100 times" worse at 1.1.
    lwl = {1.1: between(30, 1000), 1.9: between(0, 1)}
    for alpha in (1.1, 1.3, 1.5, 1.7, 1.9):
        workload = WorkloadOptions(sizes=pareto(alpha), load=(0.8,), jobs=400_000)
        scenario = Scenario(f"α = {alpha}", Cluster(workers=8), workload, warmup=0.5)
        yield Figure(scenario, "sita-e/fcfs", between(2, 3), "E[W/S]", waiting, formula=True)
        if alpha in lwl:
            yield Figure(scenario, "sita-e/fcfs", between(2, 3), "E[W/S]", waiting, quick=alpha == 1.9)
            yield Figure(scenario, "lwl/fcfs", lwl[alpha], "E[W/S]", waiting)


def values() -> Iterator[Figure]:
    def weighted(result: Measured) -> float:
        assert result.run.mean_value_weighted
        return result.run.mean_value_weighted

    rows = {
        ("exp:mean=1", 0.8, 250_000, 4): {"random": 5.0, "jsq": 2.95, "lava": 2.76},
        ("bimodal:small=0.001001,large=999,p=0.001", 0.9, 500_000, 12): (
            {"random": 10.0, "jsq": 5.47, "lava": 3.23, "c-mu": 2.72, "gated-vita:gate=5": 4.93}
        ),
    }
    for (spec, load, jobs, tolerance), means in rows.items():
        workload = WorkloadOptions(sizes=EXP, values=make_distribution(spec), load=(load,), jobs=jobs)
        scenario = Scenario(f"{spec.partition(':')[0]} values, load {load}", Cluster(workers=2), workload)
        for policy, figure in means.items():
            quick = (load, policy) == (0.8, "lava")
            yield Figure(scenario, f"{policy}/ps", near(figure, tolerance), "E[VT]", weighted, quick=quick)
    example = replace(scenario, name="values 10, 10 against 1, 1, 1, 1")
    for policy, figure in (("lava", 8), ("c-mu", 23.5)):
        yield Figure(example, f"{policy}/ps", near(figure, 0.1), "threshold", _threshold, formula=True)


def _threshold(result: Measured) -> float:
    """The value above which the policy prefers a worker with two jobs of value 10 to one with four of value 1."""
    policy = make_policy(Setup.parse(result.run.setup).policy)
    views: list[WorkerView] = [ReportedView("first"), ReportedView("second")]
    for view, held in zip(views, ([10, 10], [1, 1, 1, 1]), strict=True):
        for value in held:
            view.sent(Job(0, 1.0, value=value), 0.0)

    def choice(value: float) -> float:
        return views.index(policy.choose(Job(0, 1.0, value=value), views, 0.0, Random(1))) - 0.5

    return bisect(choice, 0, 100)


def nudge() -> Iterator[Figure]:
    def tail(result: Measured) -> float:
        assert result.records
        return float(np.mean(np.asarray(result.records.response) > 10))

    sizes = make_distribution("hyperexp:p=0.8,mean1=0.5,mean2=3")
    workload = WorkloadOptions(sizes=sizes, load=(0.4,), jobs=250_000)
    scenario = Scenario("load 0.4", Cluster(), workload, keep_records=True)
    rows = {"fcfs": (2.333, 0.0453), "nudge:cutoff=1": (2.232, 0.0411), "srpt": (1.290, None)}
    for scheduler, (figure, above) in rows.items():
        setup = f"random/{scheduler}"
        yield Figure(scenario, setup, near(figure, 2), formula=True)
        yield Figure(scenario, setup, near(figure, 2), quick=scheduler != "srpt")
        if above:
            yield Figure(scenario, setup, near(above, 2), "P(T > 10)", tail)


def slots() -> Iterator[Figure]:
    eight = tuple(f"0.25/{need}/exp:mean={1 / need}" for need in (1, 2, 4, 8))
    four = "0.5/1/exp:mean=2", "0.5/4/exp:mean=1.5"
    rows = {
        (8, eight, 0.5, 50_000): {"server-filling": 0.598, "server-filling:order=srpt": 0.580, "max-weight": 1.324},
        (8, eight, 0.9, 250_000): {
            "server-filling": 1.584,
            "server-filling:order=srpt": 0.976,
            "max-weight": 3.635,
        },
        (4, four, 0.5, 150_000): {"fcfs": 5.919, "server-filling": 3.502, "max-weight": 4.617},
    }
    for (count, classes, load, jobs), means in rows.items():
        workload = WorkloadOptions(job_class=classes, load=(load,), jobs=jobs)
        scenario = Scenario(f"{count} slots, load {load}", Cluster(slots=count), workload)
        for scheduler, figure in means.items():
            quick, exact = (count, load, scheduler) == (8, 0.5, "server-filling"), scheduler == "max-weight"
            yield Figure(scenario, f"random/{scheduler}", near(figure, 4), quick=quick, explained=exact)
        yield Figure(scenario, "random/benchmarks.simulated.greedy:GreedyWeight", near(means["max-weight"], 4))


def reset() -> Iterator[Figure]:
    workload = WorkloadOptions(job_class=("2/1/exp:mean=1", "1/2/exp:mean=2"), rate=(0.81,), jobs=500_000)
    scenario, setup = Scenario("2 slots, λ = 0.81", Cluster(slots=2), workload), "random/fcfs"
    yield Figure(scenario, setup, near(0.9, 0.1), "λ*", detail("stable_below_rate"), formula=True)
    yield Figure(scenario, setup, near(0.43, 0.1), "Δ", detail("relative_completions"), formula=True)
    yield Figure(scenario, setup, near(15.9, 0.1), formula=True)
    yield Figure(scenario, setup, near(15.2, 4))


SECTIONS = {
    section.__name__: section for section in (guardrails, workloads, jiq, sita, values, nudge, slots, reset)
}
