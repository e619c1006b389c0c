"""A discrete-event driver of the routers, run queues and reporters that the live processes use."""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from heapq import heappop, heappush
from operator import call
from random import Random
from typing import Any

import msgspec

from sizewise.dispatcher.policies.holding import Holding
from sizewise.dispatcher.router import Router
from sizewise.dispatcher.view import ReportedView, WorkerView
from sizewise.loadgen.results import Measured, Records, Run
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.machine import Machine
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import Workload
from sizewise.model.job import FLOOD, Job
from sizewise.model.shares import TURN
from sizewise.wire.messages import Message, Report, Subscribe
from sizewise.worker.pool.core.processes import ProcessSet
from sizewise.worker.pool.core.rules import Rules
from sizewise.worker.reporter import Peer, Reporter
from sizewise.worker.runqueue import MeasuredQueue, RunQueue
from sizewise.worker.schedulers import floor_for, with_shares

_LISTED = 256
"""Past this many waiting jobs, policies see a sketch. Listing an overloaded queue would take for ever."""


class ExactView(WorkerView):
    """The worker's true state, which the papers take a dispatcher to see."""

    jobs = 0
    """Kept up to date by the simulation, since policies read it far more often than it changes."""

    def __init__(self, name: str, queue: RunQueue) -> None:
        super().__init__(name, queue.speed, queue.slots)
        self._queue = queue

    @property
    def used(self) -> int:
        return self._queue.used

    @property
    def value(self) -> float:
        return self._queue.value

    def remaining(self, now: float) -> list[float]:
        self._queue.advance(now)
        return self._queue.remaining(self.slots + _LISTED)

    def work(self, now: float) -> float:
        if self._queue.used > self.slots + _LISTED:
            return super().work(now)
        self._queue.advance(now)
        return sum(self._queue.remaining())

    def sent(self, job: Job, now: float) -> None:
        self.in_flight += job.slots  # No job is ever on its way, so neither end keeps a hash.


class _ModelWorker:
    __slots__ = ("machine", "name", "queue", "reporter", "scheduled", "watchers")

    def __init__(self, name: str, queue: RunQueue, rng: Random, rules: Rules) -> None:
        self.name, self.queue, self.reporter = name, queue, Reporter(queue, rng)
        self.machine = Machine(queue, ProcessSet(queue.slots), rules) if isinstance(queue, MeasuredQueue) else None
        self.scheduled = math.inf
        """The time of its one event that counts. Others in the heap have been overtaken."""
        self.watchers: list[ExactView] = []
        """Its exact views at the dispatchers whose policies look at workers."""


class _Link:
    __slots__ = ("peer", "router", "view", "worker")

    def __init__(self, router: Router, view: WorkerView, worker: _ModelWorker, send: Callable[..., None]) -> None:
        self.router, self.view, self.worker = router, view, worker
        self.peer = Peer(partial(send, self))


class Simulation:
    """One trial. With a `delay`, every message takes that long, and dispatchers know only what they are told."""

    def __init__(
        self, setup: Setup, cluster: Cluster, workload: Workload, trial: int = 0, delay: float = 0.0
    ) -> None:
        self._setup, self._cluster, self._workload = setup, cluster, workload
        self._trial, self._delay = trial, delay
        self._now, self.messages = 0.0, 0
        self._events: list[tuple[float, int, Callable[[Any], None], Any]] = []
        """Each has a time, a place among equal times, a handler and its argument."""
        self._order = itertools.count()
        self._links: dict[WorkerView, _Link] = {}
        self._link_of: dict[Job, _Link] = {}
        rng = Random(f"{workload.seed}/{trial}/choices")

        workers, capacity = [], cluster.capacity
        queue_type = MeasuredQueue if cluster.task == "pool" else RunQueue
        rules = Rules().coarsened(workload.sizes.mean / min(cluster.speeds)) if cluster.task == "pool" else Rules()
        floor = floor_for(setup.scheduler, cluster.fair_share, cluster.task == "pool")
        holds, turn = isinstance(setup.make_policy(), Holding), max(TURN, workload.sizes.mean / 5)
        for i, speed in enumerate(cluster.speeds):
            traffic = workload.traffic(capacity, speed * cluster.slots / capacity)
            scheduler = setup.make_scheduler(traffic)
            scheduler = scheduler if holds else with_shares(scheduler, floor, turn)
            queue = queue_type(scheduler, speed, cluster.slots)
            workers.append(_ModelWorker(f"worker-{i + 1}", queue, rng, rules))
        traffic = workload.traffic(capacity)
        self.routers = [Router(setup.make_policy(traffic), traffic, rng) for _ in range(cluster.dispatchers)]
        for router in self.routers:
            router.set_members([self._connect(router, worker).view for worker in workers])
            router.set_floor(floor)
        for link in rng.sample(list(self._links.values()), len(self._links)):
            link.worker.reporter.subscribe(link.peer, self._wants(link.router.policy.wants))

    def _wants(self, wants: Subscribe) -> Subscribe:
        """Exact views need no reports, and so hear of an idle worker only by its resets."""
        return wants if self._delay else msgspec.structs.replace(wants, first_resets=False, only_news=False)

    def _connect(self, router: Router, worker: _ModelWorker) -> _Link:
        queue = worker.queue
        view = ReportedView(worker.name, queue.speed, queue.slots) if self._delay else ExactView(worker.name, queue)
        if isinstance(view, ExactView) and router.policy.wants.reports:
            worker.watchers.append(view)
        self._links[view] = _Link(router, view, worker, self._over_link(self._heard))
        return self._links[view]

    def _over_link(self, handler: Callable[..., None]) -> Callable[..., None]:
        """The handler, as it is called from the other end of a link."""
        if not self._delay:
            return handler

        def send(*arguments: object) -> None:
            self.messages += 1
            heappush(self._events, (self._now + self._delay, next(self._order), call, partial(handler, *arguments)))

        return send

    def run(self, warmup: float = 0.0, keep_records: bool = False) -> Measured:
        """Until every job has finished. The first `warmup` share of the jobs is not measured."""
        self._records = Records(keep_records)
        self._first_measured = int(warmup * self._workload.expected_jobs)
        self._submit, self._reply = self._over_link(self._received), self._over_link(self._answered)
        events, flood = self._events, self._workload.flood
        self._flood_jobs = flood.jobs(self._workload.seed, self._trial) if flood else None
        for _ in range(flood.clients if flood else 0):
            self._flood()
        for job, dispatcher in self._workload.arrivals(len(self.routers), self._trial):
            now = job.arrival
            while events and events[0][0] <= now:
                self._now, _, handler, argument = heappop(events)
                handler(argument)
            self._now, router = now, self.routers[dispatcher]
            if view := router.route(job, now):
                self._submit(self._links[view], job)
            else:
                self._unhold(router)
        self._flood_jobs = None
        while events:
            self._now, _, handler, argument = heappop(events)
            handler(argument)
        return Measured(self._summary(), self._records if keep_records else None)

    # At a dispatcher.

    def _flood(self, _: object = None) -> None:
        """One of its clients sends its next job, for as long as the other jobs arrive."""
        if self._flood_jobs:
            (job := next(self._flood_jobs)).arrival = self._now
            if view := (router := self.routers[job.id % len(self.routers)]).route(job, self._now):
                self._submit(self._links[view], job)
            else:
                self._unhold(router)

    def _heard(self, link: _Link, message: Message) -> None:
        if answer := link.router.receive(link.view, message, self._now):
            self._over_link(link.worker.reporter.answered)(link.peer, answer)

    def _answered(self, link: _Link, job: Job, report: Report | None = None) -> None:
        link.router.release(job, link.view, job.work, self._now)
        if report:
            self._heard(link, report)
        if self._delay and link.router.held.items:
            self._unhold(link.router)
        if job.tenant == FLOOD:
            heappush(self._events, (self._now, next(self._order), self._flood, None))
        if job.id >= self._first_measured:
            self._records.add(job, self._now - job.arrival, job.work / link.view.speed, link.view.name)

    def _unhold(self, router: Router) -> None:
        for job, view in router.unhold(self._now):
            self._submit(self._links[view], job)

    # At a worker.

    def _received(self, link: _Link, job: Job) -> None:
        self._link_of[job] = link
        if self._delay:
            link.peer.count(job.id, job.size, self._now)
        (link.worker.machine.submit if link.worker.machine else link.worker.queue.add)(job, self._now)
        self._changed(link.worker)

    def _step(self, worker: _ModelWorker) -> None:
        if worker.scheduled != self._now:
            return
        worker.scheduled = math.inf
        for job in worker.machine.step() if worker.machine else filter(None, (worker.queue.step(),)):
            link = self._link_of.pop(job)
            if link.peer.wants.only_news:
                worker.reporter.departed(job)
                self._reply(link, job, worker.reporter.report(link.peer))
            else:
                self._reply(link, job)
                worker.reporter.departed(job)
            if link.router.held.items and not self._delay:
                self._unhold(link.router)
        self._changed(worker)

    def _changed(self, worker: _ModelWorker) -> None:
        queue = worker.queue
        if (due := (worker.machine or queue).due) != worker.scheduled:
            worker.scheduled = due
            if due < math.inf:
                heappush(self._events, (due, next(self._order), self._step, worker))
        for view in worker.watchers:
            view.jobs = len(queue.jobs)
        if self._delay:
            for peer in worker.reporter.peers:
                if worker.reporter.has_news(peer):
                    peer.send(worker.reporter.report(peer))

    def _summary(self) -> Run:
        run = self._records.summary(self._setup.name)
        run.method, run.rate = "simulated", self._workload.rate
        run.load = self._workload.load(self._cluster.capacity)
        if not run.jobs:
            run.warnings.append("no job was measured: raise --duration or --jobs, or lower --warmup")
        elif run.mean_service and math.ulp(self._now) > run.mean_service / 1000:
            run.warnings.append("the run is so long beside its jobs that the clock's rounding spoils the times")
        totals: Counter[str] = Counter()
        for router in self.routers:
            totals.update(router.policy.counters())
            if router.policy.wants.resets:
                totals.update(resets_accepted=router.resets_accepted, resets_ignored=router.resets_ignored)
        run.details = dict(totals)
        return run
