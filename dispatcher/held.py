"""The jobs that wait in the dispatcher for a slot, and the order in which they are offered one."""

from collections.abc import Iterator

from sizewise.model.heap import Heap
from sizewise.model.job import Job, Placement
from sizewise.model.shares import TURN, FairShares

_FLOWS_TRIED = 8
"""Of those that are owed a slot. One whose model has none free must not block the others."""


class Held:
    """Those of one placement share a lane, and no lane blocks another."""

    def __init__(self) -> None:
        self.items: dict[Job, Placement] = {}
        self.lanes: dict[Placement, Heap[Job]] = {}
        self.shares: FairShares | None = None
        self._billed_until: dict[Job, float] = {}
        """For each job that has left with a slot. It pays for the time that it holds that."""
        self._billed_at = 0.0

    def __len__(self) -> int:
        return len(self.items)

    def set_shares(self, shares: FairShares | None) -> None:
        self.shares, self._billed_until = shares, {}
        if shares:
            for job in self.items:
                shares.add(job)

    def push(self, rank: float, job: Job, now: float) -> None:
        self.items[job] = job.placement
        self.lanes.setdefault(job.placement, Heap()).push(rank, job)
        if self.shares:
            self.shares.advance(now)
            self.shares.add(job)

    def discard(self, job: Job) -> None:
        if self._leave_lane(job) and self.shares:
            self.shares.remove(job)

    def start(self, job: Job, now: float) -> None:
        self._leave_lane(job)
        if self.shares:
            self.shares.take(job)
            self._billed_until[job] = now

    def finish(self, job: Job, now: float) -> None:
        if self.shares and job in self._billed_until:
            self.shares.advance(now)
            self.shares.charge(job, (now - self._billed_until.pop(job)) * job.slots * self.shares.speed)
            self.shares.remove(job)

    def candidates(self, now: float) -> Iterator[tuple[float, Job]]:
        """First those that are owed a slot, and then the head of each lane."""
        if (shares := self.shares) and shares.contested:
            shares.advance(now)
            if now > self._billed_at + TURN:
                for job, since in self._billed_until.items():
                    shares.charge(job, (now - since) * job.slots * shares.speed)
                self._billed_until, self._billed_at = dict.fromkeys(self._billed_until, now), now
            for job in list(shares.owed(_FLOWS_TRIED if len(self.lanes) > 1 else 1)):
                yield self.lanes[self.items[job]].items[job][0], job
        yield from sorted(lane.peek() for lane in self.lanes.values())

    def _leave_lane(self, job: Job) -> bool:
        if (placement := self.items.pop(job, None)) is not None:
            self.lanes[placement].discard(job)
            if not self.lanes[placement]:
                del self.lanes[placement]
        return placement is not None
