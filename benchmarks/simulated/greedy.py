"""A rule that reproduces the published MaxWeight figures, on which `max-weight` itself does better."""

import math

from sizewise.worker.schedulers.base import Plan
from sizewise.worker.schedulers.packing import MaxWeight


class GreedyWeight(MaxWeight):
    """Takes jobs by weight per slot while they fit, where the thesis's definition takes the heaviest set."""

    def plan(self, slots: int, now: float) -> Plan:
        plan: Plan = []
        for need, jobs in sorted(self._by_need.items(), key=lambda item: -len(item[1]) / item[0]):
            taken = list(jobs)[: slots // need]
            plan += [(job, 1.0, math.inf) for job in taken]
            slots -= need * len(taken)
        return plan
