"""A discrete-event driver of the balancers, run queues and reporters that the live processes use."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from heapq import heappop, heappush
from operator import call
from random import Random
from typing import Any, cast

import msgspec
import numpy as np

from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.core import overload
from sizewise.dispatcher.core.balancer import Balancer
from sizewise.dispatcher.decision_log import DecisionLog
from sizewise.dispatcher.policies.holding import Holding
from sizewise.dispatcher.router import Router
from sizewise.loadgen.results import Measured, Records, Run
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.faults import Faults
from sizewise.loadgen.simulation.links import ModelLink, ModelRequest, ModelWorker
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import Workload
from sizewise.model.job import FLOOD, Job
from sizewise.model.shares import TURN
from sizewise.wire.messages import Message, Report, Subscribe
from sizewise.worker.pool.core.rules import Rules
from sizewise.worker.runqueue import MeasuredQueue, RunQueue
from sizewise.worker.schedulers import doubt_about, floor_for, with_shares

_SETTINGS = DispatcherSettings(max_jobs=10**9)


class Simulation:
    """One trial. With a `delay`, every message takes that long, and dispatchers know only what they are told.

    A `report_delay` is added for what workers say of their state, but not for jobs and replies.
    """

    overload_rules = overload.Rules()

    def __init__(
        self,
        setup: Setup,
        cluster: Cluster,
        workload: Workload,
        trial: int = 0,
        delay: float = 0.0,
        faults: Faults = Faults(),
        report_delay: float = 0.0,
    ) -> None:
        self._setup, self._cluster, self._workload = setup, cluster, workload
        self._trial, self._delay, self._lag, self._faults = trial, delay, delay + report_delay, faults
        self._now, self.messages, self._measuring = 0.0, 0, False
        self._events: list[tuple[float, int, Callable[[Any], None], Any]] = []
        """Each has a time, a place among equal times, a handler and its argument."""
        self._order = itertools.count()
        self.submit, self._reply = self._over_link(self._received, delay), self._over_link(self._answered, delay)
        self.cancel, self.tell = self._over_link(self._cancelled, delay), self._counted(self._heard, self._lag)
        self._answer = self._counted(lambda link, answer: link.worker.reporter.answered(link.peer, answer), delay)
        rng = Random(f"{workload.seed}/{trial}/choices")
        floor = floor_for(setup.scheduler, cluster.fair_share, cluster.task == "pool")
        self._capacity = cluster.capacity
        self.workers = [self._make_worker(number, speed, floor, rng) for number, speed in enumerate(cluster.speeds)]
        traffic = workload.traffic(cluster.capacity)
        traffic.dispatchers = cluster.dispatchers if self._lag else 1  # As reports would tell.
        self.balancers = [
            self._make_balancer(Router(setup.make_policy(traffic), traffic, rng), floor)
            for _ in range(cluster.dispatchers)
        ]
        self._connect(rng)

    def _make_worker(self, number: int, speed: float, floor: float, rng: Random) -> ModelWorker:
        cluster, workload = self._cluster, self._workload
        traffic = workload.traffic(self._capacity, speed * cluster.slots / self._capacity)
        scheduler = self._setup.make_scheduler(traffic)
        if floor and not isinstance(self._setup.make_policy(), Holding):
            scheduler = with_shares(scheduler, floor, max(TURN, workload.sizes.mean / 5))
        if cluster.task != "pool":
            return ModelWorker(number, RunQueue(scheduler, speed, cluster.slots), rng, Rules())
        rules = Rules().coarsened(workload.sizes.mean / min(cluster.speed))
        return ModelWorker(number, MeasuredQueue(scheduler, speed, cluster.slots), rng, rules)

    def _make_balancer(self, router: Router, floor: float) -> Balancer:
        def wake(when: float) -> None:
            self._at(when, balancer.timers.run, when)

        balancer = Balancer(router, replace(_SETTINGS, subset=self._cluster.subset), wake, self.overload_rules)
        balancer.regrouped = partial(balancer.queue.configure, False, None, floor)
        balancer.overload.floor, balancer.guards = floor, bool(floor) and self._faults.patience < math.inf
        return balancer

    def _connect(self, rng: Random) -> None:
        """Workers hear from the dispatchers in random order, or all would join the first one's I-queue."""
        wanted: dict[ModelLink, Subscribe] = {}
        self.subscribe: Callable[[ModelLink, Subscribe], None] = wanted.__setitem__
        for balancer, places in zip(self.balancers, self._places(), strict=True):
            if places is None:
                balancer.upstreams.join([self._link(balancer, each) for each in self.workers], 0.0)
            else:
                balancer.regrouped = partial(self._connect_more, balancer, places, balancer.regrouped)
                balancer.regrouped()
        for link in rng.sample(list(wanted), len(wanted)):
            self._subscribed(link, wanted[link], first=True)
        self.subscribe = self._counted(self._subscribed, self._delay)

    def _link(self, balancer: Balancer, worker: ModelWorker) -> ModelLink:
        return ModelLink(balancer, worker, self, self._cluster.task, not self._lag)

    def _places(self) -> Iterable[Iterator[tuple[float, ModelWorker]] | None]:
        """For each dispatcher, its places with the best first, as workers give them once all have connected."""
        count, upstreams = len(self.balancers), self.balancers[0].upstreams
        if count == 1 or not upstreams.uses_subset:
            return [None] * count
        rng = np.random.default_rng(Random(f"{self._workload.seed}/{self._trial}/places").getrandbits(64))
        places = rng.random(shape := (count, len(self.workers))).argsort(axis=0) + rng.random(shape)
        return [
            zip(map(float, np.sort(row)), map(self.workers.__getitem__, row.argsort()), strict=True)
            for row in places
        ]

    def _connect_more(
        self, balancer: Balancer, places: Iterator[tuple[float, ModelWorker]], regrouped: Callable[[], None]
    ) -> None:
        """A link far outside a subset would carry nothing. So links are made only when the subset reaches them."""
        upstreams = balancer.upstreams
        regrouped()
        if len(balancer.router.members) + len(upstreams.ejected) >= len(upstreams.present):
            more = itertools.islice((each for each in places if each[1].alive), max(len(upstreams.present), 64))
            links = {self._link(balancer, worker): place for place, worker in more}
            upstreams.subset.places |= {link.view: place for link, place in links.items()}
            upstreams.join(sorted(links, key=lambda link: link.order), self._now)

    def _at(self, time: float, handler: Callable[[Any], None], argument: object) -> None:
        heappush(self._events, (time, next(self._order), handler, argument))

    def _over_link(self, handler: Callable[..., None], delay: float) -> Callable[..., None]:
        """The handler, as it is called from the other end of a link."""
        if not delay:
            return handler

        def send(*arguments: object) -> None:
            heappush(self._events, (self._now + delay, next(self._order), call, partial(handler, *arguments)))

        return send

    def _counted(self, handler: Callable[[ModelLink, Any], None], delay: float) -> Callable[[ModelLink, Any], None]:
        """The same, for a message that belongs to no job."""
        deliver = self._over_link(handler, delay)

        def send(link: ModelLink, message: Any) -> None:
            self.messages += self._measuring
            deliver(link, message)

        return send

    def log_decisions(self, write: Callable[[bytes], object]) -> None:
        context = {
            "setup": self._setup.name,
            "load": self._workload.load(self._capacity),
            "seed": self._workload.seed,
        }
        for number, balancer in enumerate(self.balancers, 1):
            balancer.router.start_log(DecisionLog(write, 0.0, dispatcher=f"dispatcher-{number}", **context), 0.0)

    def run(self, warmup: float = 0.0, keep_records: bool = False, tails: Iterable[float] = ()) -> Measured:
        """Until every job has finished. The first `warmup` share of the jobs is not measured."""
        self._records = Records(keep_records)
        self._first_measured = int(warmup * self._workload.expected_jobs)
        events, flood = self._events, self._workload.flood
        self._flood_jobs = flood.jobs(self._workload.seed, self._trial) if flood else None
        for _ in range(flood.clients if flood else 0):
            self._flood()
        if self._faults.failing:
            self._at(self._faults.failing_at, self._kill, [self.workers[each] for each in self._faults.failing])
        balancers, arrive, work, began = self.balancers, self.arrive, 0.0, 0.0
        for job, dispatcher in self._workload.arrivals(len(balancers), self._trial):
            while events and events[0][0] <= job.arrival:
                self._now, _, handler, argument = heappop(events)
                handler(argument)
            self._now = job.arrival
            if job.id >= self._first_measured:
                self._measuring, work = True, work + job.work * job.slots
            else:
                began = job.arrival
            arrive(job, balancers[dispatcher])
        self._arrived_load = work / (self._now - began) / self._capacity if self._now > began else None
        self._flood_jobs = None
        while events:
            self._now, _, handler, argument = heappop(events)
            handler(argument)
        run, times = self._summary(), np.asarray(self._records.response)
        run.details |= {f"above_{each:g}": float(np.mean(times > each)) for each in tails if len(times)}
        return Measured(run, self._records if keep_records else None)

    # Clients.

    def arrive(self, job: Job, balancer: Balancer) -> None:
        balancer.submit(ModelRequest(job, self._failed), self._now)
        if self._faults.patience < math.inf:
            self._at(self._now + self._faults.patience, partial(self.leave, balancer), job)

    def _flood(self, _: object = None) -> None:
        """One of its clients sends its next job, for as long as the other jobs arrive."""
        if self._flood_jobs:
            (job := next(self._flood_jobs)).arrival = self._now
            self.arrive(job, self.balancers[job.id % len(self.balancers)])

    def leave(self, balancer: Balancer, job: Job) -> None:
        if request := balancer.requests.get(job):
            balancer.cancel(request, self._now, client_left=True)
            self._failed(job, 0)

    def _failed(self, job: Job, status: int) -> None:
        if job.tenant == FLOOD:
            self._at(self._now, self._flood, None)
        if job.id >= self._first_measured:
            self._records.fail(job, self._now - job.arrival, status)

    # At a dispatcher.

    def _heard(self, link: ModelLink, message: Message) -> None:
        if answer := link.balancer.upstreams.receive(link.view, message, self._now):
            self._answer(link, answer)

    def _hear_all(self, reports: list[tuple[ModelLink, Report]]) -> None:
        for link, report in reports:
            link.balancer.router.receive(link.view, report, self._now)

    def _answered(self, link: ModelLink, job: Job, report: Report | None = None) -> None:
        if request := link.balancer.requests.get(job):
            link.balancer.finished(request, job.work, self._now)
            if job.tenant == FLOOD:
                self._at(self._now, self._flood, None)
            if job.id >= self._first_measured:
                self._records.add(job, self._now - job.arrival, job.work / link.view.speed, link.view.name)
        if report:
            self._heard(link, report)

    def _notice_deaths(self, balancer: Balancer) -> None:
        links = cast(Iterable[ModelLink], balancer.upstreams.present.values())
        dead = dict.fromkeys(each for each in links if not each.worker.alive)
        balancer.upstreams.leave(dead, self._now)
        for request in [each for each in balancer.requests.values() if each.upstream in dead]:
            request.job.age = 0.0
            balancer.lost(request, "it has died", True, self._now)

    # At a worker.

    def _subscribed(self, link: ModelLink, wants: Subscribe, first: bool = False) -> None:
        """Exact views need no reports, and so hear of an idle worker only by its resets."""
        if not self._lag:
            wants = msgspec.structs.replace(wants, first_resets=False, only_news=False)
        if (worker := link.worker).alive:
            worker.reporter.subscribe(
                link.peer, msgspec.structs.replace(wants, place=False) if wants.place else wants
            )
            if self._lag and wants.reports and not first:
                worker.queue.advance(self._now)
                link.peer.send(worker.reporter.report(link.peer))

    def _received(self, link: ModelLink, job: Job) -> None:
        if (worker := link.worker).alive:
            worker.links[job] = link
            if self._lag:
                link.peer.count(job.id, job.size, self._now)
            (worker.machine.submit if worker.machine else worker.queue.add)(job, self._now)
            self._changed(worker)

    def _cancelled(self, link: ModelLink, job: Job) -> None:
        """An application finishes a request that it has begun. A built-in task drops it."""
        if not (worker := link.worker).alive or job not in worker.links:
            return
        if not worker.machine:
            del worker.links[job]
            worker.queue.remove(job, self._now)
            worker.reporter.departed(job)
        elif job in worker.machine.requests:
            worker.machine.desert(job, self._now, self._now + _SETTINGS.timeout)
        self._changed(worker)

    def _kill(self, workers: list[ModelWorker]) -> None:
        for worker in workers:
            worker.alive, worker.scheduled = False, math.inf
        for balancer in self.balancers:
            self._at(self._now + self._delay, self._notice_deaths, balancer)

    def _step(self, worker: ModelWorker) -> None:
        if worker.scheduled != self._now:
            return
        worker.scheduled = math.inf
        finished = worker.machine.step() if worker.machine else [done] if (done := worker.queue.step()) else ()
        for job in finished:
            link = worker.links.pop(job)
            if link.peer.wants.only_news and self._lag == self._delay:  # Its report rides on the reply.
                worker.reporter.departed(job)
                self._reply(link, job, worker.reporter.report(link.peer))
            else:
                self._reply(link, job)
                worker.reporter.departed(job)
        self._changed(worker)

    def _changed(self, worker: ModelWorker) -> None:
        queue = worker.queue
        if (due := (worker.machine or queue).due) != worker.scheduled:
            worker.scheduled = due
            if due < math.inf:
                heappush(self._events, (due, next(self._order), self._step, worker))
        for stale, view in worker.watchers:
            stale[view] = None
        if self._lag and worker.reporter.listeners and (peers := worker.reporter.with_news()):
            state, report = worker.reporter.state(), worker.reporter.report
            self.messages += self._measuring * len(peers)
            reports = [(worker.peers[peer], report(peer, state)) for peer in peers]
            self._at(self._now + self._lag, self._hear_all, reports)

    def _summary(self) -> Run:
        run = self._records.summary(self._setup.name)
        run.method, run.rate = "simulated", self._workload.rate
        run.load, run.arrived_load = self._workload.load(self._cluster.capacity), self._arrived_load
        if not run.jobs:
            run.warnings.append("no job was measured: raise --duration or --jobs, or lower --warmup")
        elif run.mean_service and math.ulp(self._now) > run.mean_service / 1000:
            run.warnings.append("the run is so long beside its jobs that the clock's rounding spoils the times")
        run.warnings += filter(None, [doubt_about(self._setup.make_scheduler())])
        totals: Counter[str] = Counter()
        for router in (each.router for each in self.balancers):
            totals.update(router.policy.counters())
            if router.policy.wants.resets:
                totals.update(resets_accepted=router.resets_accepted, resets_ignored=router.resets_ignored)
        run.details = dict(totals)
        if asked := totals["iqueue_hits"] and totals["iqueue_hits"] + totals["iqueue_misses"]:
            run.details["empty_iqueues"] = totals["iqueue_misses"] / asked
        if run.jobs and (self._lag or not self.balancers[0].router.policy.wants.reports):  # Exact views cost none.
            run.messages = self.messages / run.jobs
        return run
