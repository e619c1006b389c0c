"""The one queue for all that waits in the dispatcher.

Its jobs stand in lanes, and no lane blocks another. Jobs that wait for a slot have a lane for each placement. Jobs
that wait for something else have the lane of their state.
"""

from collections.abc import Callable, Iterator

from sizewise.dispatcher.core.request import State
from sizewise.dispatcher.policies.holding import Holding
from sizewise.dispatcher.router import Router, favourite_among
from sizewise.dispatcher.view import WorkerView
from sizewise.model.heap import Heap
from sizewise.model.job import Job, Placement
from sizewise.model.shares import TURN, FairShares

Lane = Placement | State
_FLOWS_TRIED = 8
"""Of those that are owed a slot. One whose model has none free must not block the others."""


class Queue:
    def __init__(self, router: Router) -> None:
        self._router = router
        self.jobs: dict[Job, Lane] = {}
        self._lanes: dict[Lane, Heap[Job]] = {}
        self.limits_slots = False
        """Whether a job waits here until a slot is free."""
        self.rank: Callable[[Job], float] = _arrival
        self._shares: FairShares | None = None
        self._billed_until: dict[Job, float] = {}
        """For each job that has left with a slot. It pays for the time that it holds that."""
        self._billed_at = 0.0

    def configure(self, limited: bool, order: Callable[[Job], float] | None, floor: float) -> None:
        """Backends with slots are `limited` under any policy. `order` ranks jobs in place of the policy."""
        policy, members = self._router.policy, self._router.members
        self.limits_slots = limited or isinstance(policy, Holding)
        self.rank = order or (policy.rank if isinstance(policy, Holding) else _arrival)
        if (floor := floor * self.limits_slots) != (self._shares.floor if self._shares else 0.0):
            self._shares, self._billed_until = FairShares(floor, self._rank_in_lane) if floor else None, {}
            for job, lane in self.jobs.items():
                if self._shares and isinstance(lane, Placement):
                    self._shares.add(job)
        if self._shares and members:
            self._shares.slots = sum(worker.slots for worker in members)
            self._shares.speed = sum(worker.capacity for worker in members) / self._shares.slots

    def push(self, job: Job, lane: Lane, now: float) -> None:
        rank = self.rank(job) if isinstance(lane, Placement) else job.arrival
        self._lanes.setdefault(lane, Heap()).push(rank, job)
        self.jobs[job] = lane
        if self._shares and isinstance(lane, Placement):
            self._shares.advance(now)
            self._shares.add(job)

    def lane(self, lane: Lane) -> list[Job]:
        """Its jobs, in order."""
        return [job for _, _, job in sorted(self._lanes[lane].items.values())] if lane in self._lanes else []

    @property
    def has_favourites(self) -> bool:
        """Whether a job may be waiting for its favourite, which can stop being worth that with no event."""
        return any(isinstance(lane, Placement) and lane.favourite for lane in self._lanes)

    def pop(self, now: float) -> tuple[Job, list[WorkerView]] | None:
        """Take out the first job for which a slot is free, with the workers that have one."""
        for job in self._candidates(now):
            able = self._router.able(job)
            # A worker that is idle has room for any job that it accepts, however wide.
            free = [
                w for w in able if w.in_flight + job.slots <= w.slots or not (w.in_flight and self.limits_slots)
            ]
            if free and not (job.placement.favourite and self._is_worth_waiting(job, able, free, now)):
                self._leave_lane(job)
                if self._shares:
                    self._shares.take(job)
                    self._billed_until[job] = now
                return job, free
        return None

    def discard(self, job: Job, now: float) -> None:
        """The job no longer waits here, or no longer has the slot that it got here."""
        if job in self.jobs:
            self._leave_lane(job)
        if (shares := self._shares) and job in shares.flow_of:
            shares.advance(now)
            if (since := self._billed_until.pop(job, None)) is not None:
                shares.charge(job, (now - since) * job.slots * shares.speed)
            shares.remove(job)

    def _candidates(self, now: float) -> Iterator[Job]:
        """First those that are owed a slot, and then the head of each lane."""
        if (shares := self._shares) and shares.contested:
            shares.advance(now)
            if now > self._billed_at + TURN:
                for job, since in self._billed_until.items():
                    shares.charge(job, (now - since) * job.slots * shares.speed)
                self._billed_until, self._billed_at = dict.fromkeys(self._billed_until, now), now
            yield from list(shares.owed(_FLOWS_TRIED if len(self._lanes) > 1 else 1))
        for _, job in sorted(jobs.peek() for lane, jobs in self._lanes.items() if isinstance(lane, Placement)):
            yield job

    def _is_worth_waiting(self, job: Job, able: list[WorkerView], free: list[WorkerView], now: float) -> bool:
        """Return whether its favourite, though that is full, is better than a worker that is free.

        There, the work that a cache would have saved also delays each queued job that could have had the slot.
        """
        if not (favourite := favourite_among(job, able)) or favourite in free:
            return False
        delayed = 1 + sum(
            len(jobs)
            for lane, jobs in self._lanes.items()
            if isinstance(lane, Placement)
            and any(lane.favourite in (None, w.name) and w.serves(jobs.peek()[1]) for w in free)
        )
        wait = min(favourite.remaining(now), default=0.0)
        return (wait + job.size) / favourite.speed < (job.size + delayed * job.saving) / max(w.speed for w in free)

    def _rank_in_lane(self, job: Job) -> float:
        rank: float = self._lanes[self.jobs[job]].items[job][0]
        return rank

    def _leave_lane(self, job: Job) -> None:
        jobs = self._lanes[lane := self.jobs.pop(job)]
        jobs.discard(job)
        if not jobs:
            del self._lanes[lane]


def _arrival(job: Job) -> float:
    return job.arrival
