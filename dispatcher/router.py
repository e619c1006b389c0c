"""The dispatcher's decisions: a policy, the workers that it may use, and the jobs that it holds back.

No I/O happens here. The live dispatcher and the simulator both drive this class.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from heapq import heappop, heappush
from random import Random

from sizewise.dispatcher.held import Held
from sizewise.dispatcher.policies import Policy
from sizewise.dispatcher.policies.holding import Holding
from sizewise.dispatcher.view import ReportedView, WorkerView
from sizewise.errors import PeerError, Refusal
from sizewise.model.job import ANYWHERE, Job
from sizewise.model.shares import FairShares
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Empty, Join, Message, Probe, QueueLength, Report


class Router:
    def __init__(self, policy: Policy, traffic: Traffic, rng: Random) -> None:
        self._traffic, self._rng, self._floor = traffic, rng, 0.0
        self.members: list[WorkerView] = []
        self._known: set[WorkerView] = set()
        self.held = Held()
        self._ends: list[tuple[float, int, WorkerView]] = []
        """When each forecast next takes a job to have ended."""
        self._due: dict[WorkerView, float] = {}
        self._order = itertools.count()
        self.resets_accepted = self.resets_ignored = 0
        self.limits_slots = False
        """Whether jobs wait here for a free slot under any policy, as they do before backends that have slots."""
        self._order_of: Callable[[Job], float] | None = None
        self.set_policy(policy)

    def limit_slots(self, limited: bool, order: Callable[[Job], float] | None = None) -> None:
        """`order` ranks the jobs that wait, in place of the policy."""
        changed = (limited, order) != (self.limits_slots, self._order_of)
        self.limits_slots, self._order_of = limited, order
        if changed:
            self.set_floor(self._floor)

    @property
    def _holds(self) -> bool:
        return self.limits_slots or bool(self._holding)

    def set_policy(self, policy: Policy) -> None:
        self.policy = policy
        self._holding = policy if isinstance(policy, Holding) else None
        self._learns = policy.learns and self._traffic.learns
        policy.regroup(self.members)
        self.set_floor(self._floor)

    def set_floor(self, floor: float) -> None:
        """The guaranteed share of the slots, for jobs that are held."""
        self._floor = floor
        self.held.set_shares(FairShares(floor, self.rank) if floor and self._holds else None)
        self._count_slots()

    def _count_slots(self) -> None:
        if (shares := self.held.shares) and self.members:
            shares.slots = sum(worker.slots for worker in self.members)
            shares.speed = sum(worker.capacity for worker in self.members) / shares.slots

    @property
    def dispatchers(self) -> int:
        """That share the workers, as those tell."""
        return self._traffic.dispatchers

    def set_members(self, members: Sequence[WorkerView]) -> None:
        """These are the workers that can take jobs now."""
        self.members, self._known = list(members), set(members)
        self.policy.regroup(self.members)
        self._count_slots()

    def route(
        self, job: Job, now: float, avoid: Collection[WorkerView] = (), again: bool = False
    ) -> WorkerView | None:
        """Choose the job's worker and count the job there, or hold the job and return None.

        A job that is counted must be given to `release` in the end. Workers in `avoid` are a last resort.
        """
        if self._ends and self._ends[0][0] <= now:
            self.catch_up(now)
        candidates = self.members
        if job.slots > 1 or avoid or not candidates or job.placement is not ANYWHERE:
            if not (candidates := self.able(job)):
                raise self.refusal(job)
            candidates = [worker for worker in candidates if worker not in avoid] or candidates
        if self._learns and not (avoid or again):  # A retry is no new arrival.
            self._traffic.observe(job.size, job, now)
        if self._holding or self.limits_slots:
            self.held.push(self.rank(job), job, now)
            return None
        return self._assign(job, candidates, now)

    def unhold(self, now: float) -> Iterator[tuple[Job, WorkerView]]:
        """The held jobs for which a slot is free, each counted at its worker."""
        while self.held.items and self.members:
            for rank, job in self.held.candidates(now):
                able = self.able(job)
                # A worker that is idle has room for any job that it accepts, however wide.
                free = [w for w in able if w.in_flight + job.slots <= w.slots or not (w.in_flight and self._holds)]
                if free and not (job.placement.favourite and self._is_worth_waiting(job, able, free, now)):
                    self.held.start(job, now)
                    yield job, self._assign(job, free, now)
                    break
                if not able and rank < math.inf:  # Until one of its workers returns, it must not block the others.
                    self.held.discard(job)
                    self.held.push(math.inf, job, now)
                    break
            else:
                return

    def _is_worth_waiting(self, job: Job, able: list[WorkerView], free: list[WorkerView], now: float) -> bool:
        """Whether its favourite, though that is full, is better than a worker that is free.

        There, the work that a cache would have saved also delays each held job that could have had the slot.
        """
        if not (favourite := _favourite_among(job, able)) or favourite in free:
            return False
        delayed = 1 + sum(
            len(lane)
            for placement, lane in self.held.lanes.items()
            if any(placement.favourite in (None, w.name) and w.serves(lane.peek()[1]) for w in free)
        )
        wait = min(favourite.remaining(now), default=0.0)
        return (wait + job.size) / favourite.speed < (job.size + delayed * job.saving) / max(w.speed for w in free)

    def release(self, job: Job, worker: WorkerView, work: float, now: float) -> None:
        """The job is over, having cost the worker `work`."""
        worker.released(job, now)
        if self.held.shares:
            self.held.finish(job, now)
        if worker in self._known:
            self.policy.finished(job, worker, work)

    def receive(self, worker: WorkerView, message: Message, now: float) -> QueueLength | None:
        """Take in what a worker says of itself. Returns the answer, if it asks for one."""
        if isinstance(message, Join):
            if worker in self._known:
                self.policy.joined_queue(worker)
        elif isinstance(message, Report) and isinstance(worker, ReportedView):
            worker.update(message, now)
            self._traffic.dispatchers = message.dispatchers or 1
            if message.reset is not None:
                self._reset(worker, message.reset)
            self._follow(worker)
        elif isinstance(message, Empty):
            if self._reset(worker, message.digest):
                worker.emptied(now)
        elif isinstance(message, Probe):
            return QueueLength(message.probe, self.policy.queue_length)
        else:
            raise PeerError(f"unexpected {type(message).__name__} message")
        return None

    def _reset(self, worker: WorkerView, digest: int) -> bool:
        """On a mismatch a job is on its way there, and the worker is about to be busy again."""
        if accepted := digest == worker.digest and worker in self._known:
            self.resets_accepted += 1
            self.policy.emptied(worker)
        else:
            self.resets_ignored += 1
        return accepted

    def catch_up(self, now: float) -> None:
        """Let the jobs end that forecasts say have ended."""
        ends = self._ends
        while ends and ends[0][0] <= now:
            due, _, worker = heappop(ends)
            if self._due.get(worker) == due:
                del self._due[worker]
                if worker.forecast:
                    worker.forecast.advance(now)
                    self._follow(worker, after=now)

    def _follow(self, worker: WorkerView, after: float = -math.inf) -> None:
        if not worker.used:
            if worker in self._known:
                self.policy.idled(worker)
        elif worker.forecast and after < (due := worker.forecast.due) < self._due.get(worker, math.inf):
            self._due[worker] = due
            heappush(self._ends, (due, next(self._order), worker))

    def rank(self, job: Job) -> float:
        """Its place among jobs that wait in the dispatcher."""
        if self._order_of:
            return self._order_of(job)
        return self._holding.rank(job) if self._holding else job.arrival

    def able(self, job: Job) -> list[WorkerView]:
        """The members that can serve the job. Those that have refused it count only if there is no other."""
        able, refused_by = [worker for worker in self.members if worker.serves(job)], job.placement.refused_by
        return (refused_by and [worker for worker in able if worker.name not in refused_by]) or able

    def refusal(self, job: Job) -> Refusal:
        """For a job that no member is able to serve."""
        if job.slots > (widest := max((worker.widest for worker in self.members), default=job.slots)):
            return Refusal(400, f"Job-Slots is {job.slots}, but no worker can give a job more than {widest}")
        return Refusal(503, "no worker is connected", "no_worker")

    def _assign(self, job: Job, candidates: Sequence[WorkerView], now: float) -> WorkerView:
        worker = self.policy.choose(job, candidates, now, self._rng)
        if job.placement.favourite:
            favourite = _favourite_among(job, candidates)
            if favourite and _time_at(favourite, job.size, job) <= _time_at(worker, job.size + job.saving, job):
                worker = favourite
            else:
                job.size, job.saving, job.placement = (
                    job.size + job.saving,
                    0.0,
                    job.placement._replace(favourite=None),
                )
        worker.sent(job, now)
        self.policy.sent(job, worker)
        if worker.forecast:
            self._follow(worker)
        return worker


def _favourite_among(job: Job, workers: Sequence[WorkerView]) -> WorkerView | None:
    return next((worker for worker in workers if worker.name == job.placement.favourite), None)


def _time_at(worker: WorkerView, size: float, job: Job) -> float:
    """If it were sent now, and shared the worker equally with the jobs that are there."""
    return size / worker.speed * max((worker.used + job.slots) / worker.slots, 1.0)
