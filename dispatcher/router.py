"""The choice of a worker: a policy, the workers that it may use, and the accounts of what was sent to each.

No I/O happens here.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from heapq import heappop, heappush
from random import Random
from typing import TypeVar

from sizewise.dispatcher.decision_log import DecisionLog, as_hex
from sizewise.dispatcher.policies import Policy
from sizewise.dispatcher.view import ReportedView, WorkerView
from sizewise.errors import PeerError, Refusal
from sizewise.model.job import TINY, Job
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Empty, Join, Message, Probe, QueueLength, Report

T = TypeVar("T")


def _raise(error: Exception) -> Refusal:
    raise error


class Router:
    def __init__(
        self, policy: Policy, traffic: Traffic, rng: Random, on_error: Callable[[Exception], Refusal] = _raise
    ) -> None:
        """`on_error` is given each unexpected exception, and returns the answer for a request that it has hit."""
        self._traffic, self.rng, self.on_error = traffic, rng, on_error
        self.members: list[WorkerView] = []
        self._known: set[WorkerView] = set()
        self._ends: list[tuple[float, int, WorkerView]] = []
        """When each forecast next takes a job to have ended."""
        self._due: dict[WorkerView, float] = {}
        self._order = itertools.count()
        self.resets_accepted = self.resets_ignored = 0
        self.resets: deque[tuple[float, WorkerView, int, int, bool]] = deque(maxlen=64)
        """The latest. Each has its time, the worker's digest and ours, and whether it was accepted."""
        self._log: DecisionLog | None = None
        self.set_policy(policy)

    def start_log(self, log: DecisionLog, now: float) -> None:
        self._log = log
        log.add("members", now, workers=self.members)

    def set_policy(self, policy: Policy) -> None:
        self.policy, self.learns = policy, policy.learns and self._traffic.learns
        self.stale = policy.index.stale if policy.index else None
        """Where to enter a worker whose view has changed, if the policy keeps them in order."""
        self._tell(policy.regroup, self.members)

    def set_members(self, members: Sequence[WorkerView], now: float = 0.0) -> None:
        """These are the workers that can take jobs now."""
        if self._log and members != self.members:
            self._log.add("members", now, workers=members)
        self.members, self._known = list(members), set(members)
        self._tell(self.policy.regroup, self.members)

    def _tell(self, hook: Callable[[T], None], argument: T) -> None:
        """A hook that raises concerns no request, so its exception is only reported."""
        try:
            hook(argument)
        except Exception as error:
            self.on_error(error)

    @property
    def dispatchers(self) -> int:
        """That share the workers, as those tell."""
        return self._traffic.dispatchers

    def able(self, job: Job) -> list[WorkerView]:
        """The members that can serve the job. Those that have refused it count only if there is no other."""
        able, refused_by = [worker for worker in self.members if worker.serves(job)], job.placement.refused_by
        return (refused_by and [worker for worker in able if worker.name not in refused_by]) or able

    def observe(self, job: Job, now: float) -> None:
        """A job has arrived, and the policy `learns` from the traffic."""
        self._traffic.observe(job.size, job, now)

    def assign(self, job: Job, candidates: Sequence[WorkerView], now: float) -> WorkerView:
        """Choose the job's worker and count the job there. It must be given to `release` in the end."""
        if self._ends and self._ends[0][0] <= now:
            self.catch_up(now)
        worker = self.policy.choose(job, candidates, now, self.rng)
        if job.placement.favourite:
            worker = _weigh_favourite(job, worker, candidates)
        if self._log:
            why = {"rank": None, "safe": None, **self.policy.explain(job, candidates)}
            self._log.add(
                "decision", now, **{"job": job.id, "size": job.size, "slots": job.slots, **why, "worker": worker}
            )
        digest = worker.digest
        worker.sent(job, now)
        try:
            self.policy.sent(job, worker)
        except Exception:
            worker.retract(job, digest, now)
            raise
        if self.stale is not None:
            self.stale[worker] = None
        if worker.forecast:
            self._follow(worker)
        return worker

    def release(self, job: Job, worker: WorkerView, work: float, now: float) -> None:
        """The job is over, having cost the worker `work`."""
        worker.released(job, now)
        if self.stale is not None and worker in self._known:
            self.stale[worker] = None
        try:
            if worker in self._known:
                if self._log and abs(work - job.size) > TINY:
                    self._log.add("correction", now, job=job.id, size=job.size, work=work, worker=worker)
                self.policy.finished(job, worker, work)
        except Exception as error:
            self.on_error(error)

    def receive(self, worker: WorkerView, message: Message, now: float) -> QueueLength | None:
        """Take in what a worker says of itself. Returns the answer, if it asks for one."""
        if self.stale is not None and worker in self._known:
            self.stale[worker] = None
        if type(message) is Join:
            if worker in self._known:
                if self._log:
                    self._log.add("join", now, worker=worker)
                self._tell(self.policy.joined_queue, worker)
        elif type(message) is Report and isinstance(worker, ReportedView):
            worker.update(message, now)
            self._traffic.dispatchers = message.dispatchers or 1
            if message.reset is not None:
                self._reset(worker, message.reset, now)
            self._follow(worker)
        elif type(message) is Empty:
            if self._reset(worker, message.digest, now):
                worker.emptied(now)
        elif isinstance(message, Probe):
            return QueueLength(message.probe, self.policy.queue_length)
        else:
            raise PeerError(f"unexpected {type(message).__name__} message")
        return None

    def _reset(self, worker: WorkerView, digest: int, now: float) -> bool:
        """On a mismatch a job is on its way there, and the worker is about to be busy again."""
        if accepted := digest == worker.digest and worker in self._known:
            self.resets_accepted += 1
            self._tell(self.policy.emptied, worker)
        else:
            self.resets_ignored += 1
        self.resets.append((now, worker, digest, worker.digest, accepted))
        if self._log:
            self._log.add("reset", now, **describe_reset(*self.resets[-1][1:]))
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
                self._tell(self.policy.idled, worker)
        elif worker.forecast and after < (due := worker.forecast.due) < self._due.get(worker, math.inf):
            self._due[worker] = due
            heappush(self._ends, (due, next(self._order), worker))


def describe_reset(worker: WorkerView, theirs: int, ours: int, accepted: bool) -> dict[str, object]:
    digests = {"worker_digest": as_hex(theirs), "dispatcher_digest": as_hex(ours)}
    return {"worker": worker.name, **digests, "accepted": accepted}


def _weigh_favourite(job: Job, chosen: WorkerView, candidates: Sequence[WorkerView]) -> WorkerView:
    """Return the job's favourite if it would end sooner there. Otherwise it loses its saving."""
    favourite = favourite_among(job, candidates)
    if favourite and _time_at(favourite, job.size, job) <= _time_at(chosen, job.size + job.saving, job):
        return favourite
    job.size, job.saving = job.size + job.saving, 0.0
    job.placement = job.placement._replace(favourite=None)
    return chosen


def favourite_among(job: Job, workers: Sequence[WorkerView]) -> WorkerView | None:
    return next((worker for worker in workers if worker.name == job.placement.favourite), None)


def _time_at(worker: WorkerView, size: float, job: Job) -> float:
    """If it were sent now, and shared the worker equally with the jobs that are there."""
    return size / worker.speed * max((worker.used + job.slots) / worker.slots, 1.0)
