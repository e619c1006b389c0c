"""The simulated figures behind docs/choosing.md.

Run `python -m benchmarks.simulated.choosing [--json] [TABLE…]`. Every row has ten workers at load 0.9, and the rows
of one distribution have the same arrivals. Times are in mean service times.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import cyclopts

from benchmarks.support.rows import show
from sizewise.config.setting_types import Count
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.trials import Experiment, simulate_all
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.model.distributions import make_distribution

CLUSTER = Cluster(workers=10)
SIZES = {"pareto": "pareto:alpha=1.1,min=1,max=1000", "exp": "exp:mean=1"}
PATIENCE = {"pareto": 110, "exp": 20}
"""Seconds: about 20 mean service times."""

Table = Literal["sizes", "nothing", "estimates", "values"]


@dataclass(frozen=True)
class Case:
    sizes: str
    setup: str
    noise: float = 0.0
    values: str | None = None

    def experiment(self, jobs: int, trials: int) -> Experiment:
        options = WorkloadOptions(
            sizes=make_distribution(SIZES[self.sizes]),
            values=make_distribution(self.values) if self.values else None,
            size_noise=self.noise,
            load=(0.9,),
            jobs=jobs,
        )
        return Experiment(Setup.parse(self.setup), CLUSTER, options.workloads(CLUSTER)[0], trials, warmup=0.05)


def cases(table: Table, sizes: str) -> list[Case]:
    match table:
        case "sizes":
            schedulers = "rs", f"srpt:max-wait={PATIENCE[sizes]}"
            setups = "default", *(f"guarded-least-delay/{each}" for each in schedulers)
            return [Case(sizes, setup) for setup in (*setups, "queue-sjf/fcfs", "queue-boost/fcfs")]
        case "nothing":
            return [Case(sizes, setup) for setup in ("jsq/ps", "jsq/fb", "jsq/gittins", "queue-fcfs/fcfs")]
        case "estimates":
            return [Case(sizes, "default", noise) for noise in (0.0, 0.5, 1.0, 2.0, 3.0, 4.0)]
        case "values":
            setups = "jsq/ps", "lava/ps", "default", "guarded-least-delay:rank=value/wsrpt"
            return [Case(sizes, setup, values="bimodal:small=0.1,large=9.1,p=0.1") for setup in setups]


def rows(chosen: list[Case], jobs: int, trials: int) -> Iterator[dict[str, object]]:
    for case, result in zip(chosen, simulate_all([each.experiment(jobs, trials) for each in chosen]), strict=True):
        run = result.run
        assert run.mean_service
        times = {"mean": run.mean, "ci95": run.ci95, "p99": run.p99, "largest_1%": run.mean_largest}
        times["value_weighted"] = run.mean_value_weighted if case.values else None
        row = {"sizes": case.sizes, "setup": case.setup, "noise": case.noise}
        row |= {name: round(time / run.mean_service, 2) for name, time in times.items() if time is not None}
        yield row | {"slowdown": round(run.mean_slowdown or 0, 2)}


def main(*tables: Table, jobs: Count = 100_000, trials: Count = 4, json: bool = False) -> None:
    """Print the rows of the tables named, or of all four."""
    tables = tables or ("sizes", "nothing", "estimates", "values")
    chosen = dict.fromkeys(case for table in tables for sizes in SIZES for case in cases(table, sizes))
    show(list(rows(list(chosen), jobs, trials)), json)


if __name__ == "__main__":
    cyclopts.run(main)
