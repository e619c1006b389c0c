"""The policy of docs/research/tutorial.md."""

from sizewise.dispatcher.policies import Policy, least


class LeastSmallWork(Policy):
    """Least-work-left, but it leaves out the jobs that are over `factor` times as large as this one."""

    def __init__(self, factor=10.0):
        self.factor = factor

    def choose(self, job, workers, now, rng):
        limit = self.factor * job.size
        costs = [sum(left for left in worker.remaining(now) if left <= limit) for worker in workers]
        return least(workers, costs, rng)
