"""Guaranteed shares beside plain `srpt` and time-sharing, with exact sizes on two slots.

Run `python -m benchmarks.simulated.shares`. Jobs take 5 ms (90%), 100 ms (9%) or 2 s (1%), and each size is a
route. Times are in milliseconds.

| Case | Tenants |
|---|---|
| zipf | 200, by Zipf's law, at load 0.85 |
| large route, large tenant | One, or one for each size. The cheap jobs take 60 ms, and are two thirds of the work |
| flood | As zipf at load 0.4, beside 64 closed-loop clients with jobs of 4 ms, which the figures leave out |
"""

from collections.abc import Iterator
from dataclasses import dataclass

import cyclopts
import numpy as np

from benchmarks.support.checks import Check, conclude
from benchmarks.support.servers import rounded
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import Flood, JobClass, Workload
from sizewise.model.distributions import Constant
from sizewise.model.job import Job

RULES = {"time-sharing": ("ps", 0), "srpt": ("srpt", 0), "share 0.5": ("srpt", 0.5), "share 1": ("srpt", 1)}


@dataclass(frozen=True, kw_only=True)
class Routed(Workload):
    tenant_by_size: bool = False

    def arrivals(self, dispatchers: int = 1, trial: int = 0) -> Iterator[tuple[Job, int]]:
        for job, dispatcher in super().arrivals(dispatchers, trial):
            job.route = str(job.work)
            job.tenant = job.route if self.tenant_by_size else job.tenant
            yield job, dispatcher


def workload(cheap: float, load: float, jobs: int, **more) -> Routed:
    classes = tuple(JobClass(share, 1, Constant(size)) for share, size in ((0.9, cheap), (0.09, 0.1), (0.01, 2)))
    return Routed(classes=classes, rate=2 * load / (0.9 * cheap + 0.029), jobs=jobs, **more)


def main(*, jobs: int = 100_000, json: bool = False) -> None:
    cases = {
        "zipf": workload(0.005, 0.85, jobs, tenants=200),
        "large tenant": workload(0.06, 0.85, jobs, tenant_by_size=True),
        "large route": workload(0.06, 0.85, jobs),
        "flood": workload(0.005, 0.4, jobs // 20, tenants=200, flood=Flood(64, Constant(0.004))),
    }
    rows, checks = [], []
    for case, each in cases.items():
        found = {}
        for rule, (scheduler, share) in RULES.items():
            cluster = Cluster(slots=2, fair_share=share)
            records = Simulation(Setup.parse(f"jsq/{scheduler}"), cluster, each).run(keep_records=True).records
            times, works = 1e3 * np.asarray(records.response), np.asarray(records.work)
            found[rule] = {"mean": times.mean(), "cheap_p99": np.quantile(times[works == works.min()], 0.99)}
            rows.append(rounded({"case": case, "rule": rule, **found[rule]}))
        peer, limits = ("time-sharing", (1, 1)) if each.flood else ("srpt", (1.1, 1.5))
        for (figure, ours), most in zip(found["share 0.5"].items(), limits, strict=True):
            checks.append(Check(f"{case}: {figure} ÷ {peer}'s", round(ours / found[peer][figure], 2), most))
    conclude({"rules": rows}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
