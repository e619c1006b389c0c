"""Define a policy, sweep it over loads beside the default, and save the plot."""

import sizewise
from sizewise.dispatcher.policies import Policy, least


class LeastSmallerWork(Policy):
    """The worker with the least work that would run before this job."""

    def choose(self, job, workers, now, rng):
        ahead = [sum(left for left in worker.remaining(now) if left < job.size) for worker in workers]
        return least(workers, ahead, rng)


runs = sizewise.simulate(
    (LeastSmallerWork, "srpt"),
    "default",
    workers=10,
    sizes="pareto:alpha=1.5,min=1ms,max=1s",
    load=[0.5, 0.7, 0.8, 0.9, 0.95],
    jobs=20_000,
)
for run in runs:
    print(f"{run.setup:22} load {run.load:.2f}   mean {run.mean * 1e3:.2f} ms")
sizewise.figures(runs)["mean_by_load"].savefig("sweep.png", dpi=200)
