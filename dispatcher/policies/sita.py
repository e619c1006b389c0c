"""SITA-E (Harchol-Balter, Crovella and Murta): each worker gets one interval of sizes, and an equal load."""

import bisect
from random import Random
from typing import Any

from sizewise.config.setting_types import Cutoffs
from sizewise.dispatcher.policies.base import Policy, Workers
from sizewise.dispatcher.policies.intervals import Intervals, position
from sizewise.dispatcher.view import WorkerView
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Subscribe


class SitaE(Policy):
    """With `cutoffs`, the intervals are those, and the workers are spread evenly over them."""

    wants = Subscribe()

    def __init__(self, traffic: Traffic, cutoffs: Cutoffs = ()) -> None:
        self._traffic, self._cutoffs = traffic, cutoffs

    def regroup(self, members: Workers) -> None:
        super().regroup(members)
        self._intervals = Intervals(members, [1.0 if self._cutoffs else each.capacity for each in members])

    def choose(self, job: Job, workers: Workers, now: float, rng: Random) -> WorkerView:
        if self._cutoffs:
            point = (bisect.bisect_left(self._cutoffs, job.size) + rng.random()) / (len(self._cutoffs) + 1)
        else:
            point = position(self._traffic.sizes, 1, job.size, rng)
        return self._intervals.owner(point, workers, rng)

    def state(self) -> dict[str, Any]:
        return {"sita": {"cutoffs": self._cutoffs or self._intervals.cutoffs(self._traffic.sizes, 1)}}
