"""The dispatcher's decisions: a policy, the workers that it may use, and the jobs that it holds back.

No I/O happens here. The live dispatcher and the simulator both drive this class.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from random import Random

from dispatcher.policies import Policy
from dispatcher.policies.holding import Holding
from dispatcher.view import ReportedView, WorkerView
from sizewise.errors import PeerError, Refusal
from sizewise.model.heap import Heap
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Empty, Join, Message, Probe, QueueLength, Report


class Router:
    def __init__(self, policy: Policy, traffic: Traffic, rng: Random) -> None:
        self._traffic, self._rng = traffic, rng
        self.members: list[WorkerView] = []
        self._known: set[WorkerView] = set()
        self.held: Heap[Job] = Heap()
        self.resets_accepted = self.resets_ignored = 0
        self.set_policy(policy)

    def set_policy(self, policy: Policy) -> None:
        self.policy = policy
        self._holding = policy if isinstance(policy, Holding) else None
        self._learns = policy.learns and self._traffic.learns
        policy.regroup(self.members)

    def set_members(self, members: Sequence[WorkerView]) -> None:
        """These are the workers that can take jobs now."""
        self.members, self._known = list(members), set(members)
        self.policy.regroup(self.members)

    def route(self, job: Job, now: float, avoid: Collection[WorkerView] = ()) -> WorkerView | None:
        """Choose the job's worker and count the job there, or hold the job and return None.

        A job that is counted must be given to `release` in the end. Workers in `avoid` are a last resort.
        """
        candidates = self.members
        if job.slots > 1 or avoid or not candidates:
            candidates = self._able(job)
            candidates = [worker for worker in candidates if worker not in avoid] or candidates
        if self._learns and not avoid:  # A retry is no new arrival.
            self._traffic.observe(job.size, job, now)
        if self._holding:
            self.held.push(self._holding.rank(job), job)
            return None
        return self._assign(job, candidates, now)

    def unhold(self, now: float) -> Iterator[tuple[Job, WorkerView]]:
        """The held jobs for which a slot is free, each counted at its worker."""
        while self.held.items and self.members:
            rank, job = self.held.peek()
            able = [worker for worker in self.members if job.slots <= worker.widest]
            # A worker that is idle has room for any job that it accepts, however wide.
            free = [w for w in able if w.in_flight + job.slots <= w.slots or not (w.in_flight and self._holding)]
            if free:
                yield self.held.pop(), self._assign(job, free, now)
            elif able or rank == math.inf:
                return
            else:  # Its workers have left. Until one returns, it must not block the others.
                self.held.push(math.inf, self.held.pop())

    def release(self, job: Job, worker: WorkerView, work: float, now: float) -> None:
        """The job is over, having cost the worker `work`."""
        worker.released(job, now)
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
        elif isinstance(message, Empty):
            # On a mismatch a job is on its way there, and the worker is about to be busy again.
            if message.digest == worker.digest and worker in self._known:
                self.resets_accepted += 1
                worker.emptied(now)
                self.policy.emptied(worker)
            else:
                self.resets_ignored += 1
        elif isinstance(message, Probe):
            return QueueLength(message.probe, self.policy.queue_length)
        else:
            raise PeerError(f"unexpected {type(message).__name__} message")
        return None

    def check(self, job: Job) -> None:
        """Raise `Refusal` if `route` would."""
        if job.slots > 1 or not self.members:
            self._able(job)

    def _able(self, job: Job) -> list[WorkerView]:
        if not self.members:
            raise Refusal(503, "no worker is connected", "no_worker")
        if able := [worker for worker in self.members if worker.widest >= job.slots]:
            return able
        widest = max(worker.widest for worker in self.members)
        raise Refusal(400, f"Job-Slots is {job.slots}, but no worker can give a job more than {widest}")

    def _assign(self, job: Job, candidates: Sequence[WorkerView], now: float) -> WorkerView:
        worker = self.policy.choose(job, candidates, now, self._rng)
        worker.sent(job, now)
        self.policy.sent(job, worker)
        return worker
