"""Messages for each job, and the mean response time, when workers tell only news and when they tell everything.

Run `python -m benchmarks.simulated.messages`. The default setup, on ten workers at load 0.9, with 0.1 ms for each
message and 20 ms for the mean job. A job's request and reply count as two.
"""

from itertools import product

import cyclopts
from loky import get_reusable_executor

from benchmarks.balancing.response_time import SIZES
from benchmarks.support.checks import Check, Row, conclude
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.links import ModelLink
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.model.distributions import make_distribution
from sizewise.wire.messages import Subscribe


class TellingEverything(Simulation):
    """As for a dispatcher of release 0.1."""

    def _subscribed(self, link: ModelLink, wants: Subscribe) -> None:
        super()._subscribed(link, Subscribe(wants.reports, wants.resets))


def row(sizes: str, dispatchers: int, noise: float, jobs: int) -> Row:
    cluster = Cluster(dispatchers=dispatchers, workers=10, speed=(0.1,))
    options = WorkloadOptions(sizes=make_distribution(SIZES[sizes]), load=(0.9,), jobs=jobs, size_noise=noise)
    [workload] = options.workloads(cluster)
    runs = [kind(Setup.parse("default"), cluster, workload, delay=1e-4) for kind in (Simulation, TellingEverything)]
    (news, everything), means = runs, [each.run().run.mean for each in runs]
    return {
        "case": f"{sizes}, {dispatchers} dispatchers, noise {noise}",
        "messages": round(news.messages / jobs, 1),
        "telling_everything": round(everything.messages / jobs, 1),
        "messages_ratio": round(news.messages / everything.messages, 2),
        "mean_ratio": round(means[0] / means[1], 3),
    }


def main(*, jobs: int = 40_000, json: bool = False) -> None:
    cases = list(product(SIZES, (5, 50), (0.0, 0.5), [jobs]))
    rows = list(get_reusable_executor().map(row, *zip(*cases, strict=True)))
    limits = {"messages_ratio": 0.5, "mean_ratio": 1.02}
    conclude(
        {"cases": rows},
        [Check(f"{r['case']}: {key}", r[key], most) for r in rows for key, most in limits.items()],
        json,
    )


if __name__ == "__main__":
    cyclopts.run(main)
