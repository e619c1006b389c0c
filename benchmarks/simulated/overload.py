"""What each of the dispatcher's rules for overload earns, on the model machine.

    python -m benchmarks.simulated.overload

Two slots serve requests of 50 ms (90%) and 2 s (10%), and each size is a route. Useful work is that of the requests
that were answered, as a share of the machine.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace

import cyclopts

from benchmarks.support.checks import Check, conclude
from sizewise.dispatcher.core.balancer import Balancer
from sizewise.dispatcher.core.overload import Rules
from sizewise.errors import Refusal
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.faults import Faults
from sizewise.loadgen.simulation.links import ModelRequest
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import make_distribution
from sizewise.model.job import Job

SIZES = make_distribution("discrete:sizes=0.05,2,weights=9,1")
PATIENCE = 5.0


@dataclass
class Case:
    name: str
    load: float
    seconds: float
    is_patient: Callable[[Job], bool] = lambda job: False
    timeout: float = math.inf
    estimate: float = 1.0
    """A size over the true work."""


class Trial(Simulation):
    def __init__(self, case: Case, rules: Rules, seed: int) -> None:
        self.case, self.overload_rules, self.refused = case, rules, 0
        rate = 2 * case.load / SIZES.mean
        workload = Workload(classes=(JobClass(1.0, 1, SIZES),), rate=rate, duration=case.seconds, seed=seed)
        super().__init__(
            Setup.parse("default"), Cluster(slots=2, task="pool"), workload, faults=Faults(patience=PATIENCE)
        )

    def arrive(self, job: Job, balancer: Balancer) -> None:
        job.route, job.size = str(job.work), job.work * self.case.estimate
        try:
            balancer.overload.check(ModelRequest(job, print), self.case.timeout, math.inf, job.arrival)
        except Refusal:
            self.refused += 1
        else:
            super().arrive(job, balancer)

    def leave(self, balancer: Balancer, job: Job) -> None:
        if not self.case.is_patient(job):
            super().leave(balancer, job)


def play(case: Case, rules: Rules, seed: int) -> dict[str, float]:
    records = (trial := Trial(case, rules, seed)).run(keep_records=True).records
    answered = zip(records.id, records.arrival, records.work, records.response, strict=True)
    patient = [time for id, at, work, time in answered if work > 1 and case.is_patient(Job(id, work, at))]
    return {
        "useful work, %": 100 * sum(records.work) / case.seconds / 2,
        "patient worst, s": max(patient, default=0),
        "refused": trial.refused,
    }


LEAVING = Case("load 1.5, and clients leave after 5 s", 1.5, 200)
MIXED = replace(LEAVING, name="the same, but one client in five waits", is_patient=lambda job: job.id % 5 == 0)
PAST = Case("load 0.9, and clients leave only at first", 0.9, 400, lambda job: job.arrival > 100)
BURST = Case("4 s at load 8, sizes 3 times too large", 8, 4, lambda job: True, timeout=60, estimate=3)
CASES = [
    ("deferring", {"margin": math.inf}, LEAVING, "useful work, %"),
    ("margin", {"margin": 1.0}, LEAVING, "useful work, %"),
    ("outwaited", {"outwaited": math.inf}, MIXED, "patient worst, s"),
    ("memory", {"memory": 1e6}, PAST, "patient worst, s"),
    ("standing", {"standing": 0.0}, BURST, "refused"),
]


def main(*, seeds: int = 3, json: bool = False) -> None:
    rows, checks = [], []
    for rule, change, case, figure in CASES:
        kept, dropped = (
            statistics.mean(play(case, rules, seed)[figure] for seed in range(seeds))
            for rules in (Rules(), replace(Rules(), **change))
        )
        row = {"rule": rule, "workload": case.name, "figure": figure}
        rows.append({**row, "with": float(f"{kept:.3g}"), "without": float(f"{dropped:.3g}")})
        better, worse = (dropped, kept) if figure.startswith("useful") else (kept, dropped)
        checks.append(Check(f"{rule}: the figure that should be lower ÷ the other", round(better / worse, 2), 0.95))
    conclude({"rules": rows}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
