"""A dispatch policy and a scheduler of one's own. docs/research/own-policy.md shows how to run them."""

from sizewise.dispatcher.policies import Policy, least
from sizewise.worker.schedulers import Ranked


class FewestRivals(Policy):
    """The worker with the fewest jobs that have at most `factor` times this job's size left."""

    def __init__(self, factor=2.0):
        self.factor = factor

    def choose(self, job, workers, now, rng):
        rivals = [sum(left <= self.factor * job.size for left in w.remaining(now)) for w in workers]
        return least(workers, [(n + 1) / w.speed for n, w in zip(rivals, workers, strict=True)], rng)


class EarliestDeadline(Ranked):
    """Each job is due ten times its size after it arrives."""

    def rank(self, job):
        return job.arrival + 10 * job.size
