"""What a worker tells its dispatchers: reports, Guardrails resets, I-queue joins and places. It does no I/O."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from msgspec.structs import replace

from sizewise.model.job import TINY, Job
from sizewise.wire.forecast import Forecast
from sizewise.wire.messages import Empty, Join, Message, Place, Probe, QueueLength, Report, Subscribe, fold
from sizewise.worker.runqueue import RunQueue
from sizewise.worker.schedulers.fair import Fair
from sizewise.worker.schedulers.guarded import Guarded
from sizewise.worker.schedulers.ranks import SRPT

_LISTED = 32
"""A report lists each waiting job up to this many, and sketches a longer queue."""
_ON_TIME, _STREAK = 0.05, 8
"""Jobs count as punctual once so many in a row have ended within this share of their sizes."""
_TOLERANCE = {True: 1.15, False: 1.45}
"""The factor by which a forecast may misjudge a new job's delay, by whether jobs are punctual."""
_BUSY, _FULL = 0.85, 0.93
"""Shares of the machine's CPU time, between which reports become rarer."""
_COST_WHEN_FULL, _LONGEST_GAP = 0.05, 1.0


def report_gap(least: float, capacity: float, cpu_use: float) -> float:
    """The seconds between reports that nobody has asked for. `least` is about what one round of them costs.

    Each report wakes a dispatcher. On full cores that takes CPU time from the jobs, whose queues then grow and
    cause more reports. So there the reports may cost only a small share of the worker's capacity.
    """
    fullness = min(max((cpu_use - _BUSY) / (_FULL - _BUSY), 0.0), 1.0)
    stretched: float = least / (_COST_WHEN_FULL * capacity) ** fullness
    return max(least, min(stretched, _LONGEST_GAP))


@dataclass(eq=False, slots=True)
class Peer:
    """A dispatcher, for as long as one link to it lasts."""

    send: Callable[[Message], None]
    wants: Subscribe = field(default_factory=Subscribe)
    received: int = 0
    digest: int = 0
    entries: int = 0
    """In its I-queue, as far as the worker can tell."""
    owed_reset: bool = False
    """Whether a job has come over the link since the last reset."""
    reset: int | None = None
    """One that waits for the next report."""
    belief: Forecast | None = None

    def count(self, job_id: int, size: float = 0.0, now: float = 0.0) -> None:
        """A job has come over the link."""
        self.owed_reset = True
        if self.belief:
            self.belief.add(size, now)
        self.received += 1
        self.digest = fold(self.digest, job_id)
        if self.entries:
            self.entries -= 1


class Reporter:
    def __init__(self, queue: RunQueue, rng: Random) -> None:
        self._queue, self._rng = queue, rng
        self.peers: dict[Peer, None] = {}
        self.listeners: dict[Peer, None] = {}
        """Those that want reports."""
        self._resetting: dict[Peer, None] = {}
        self._idle_queues: list[Peer] = []
        self._placed: list[Peer] = []
        """Those that use subsets, in a random order."""
        self._probes: dict[int, dict[Peer, int | None]] = {}
        self._probe_ids = itertools.count()
        scheduler = queue.scheduler
        while isinstance(scheduler, Guarded | Fair):
            scheduler = scheduler.inner
        self._foreseeable = type(scheduler) is SRPT
        self._streak, self._typical, self._forecasts = 0, 0.0, False

    def subscribe(self, peer: Peer, wants: Subscribe) -> None:
        self.peers[peer] = None
        self._change(peer, wants)

    def drop(self, peer: Peer) -> None:
        self.peers.pop(peer, None)
        self._change(peer, Subscribe())

    def _change(self, peer: Peer, wants: Subscribe) -> None:
        old, peer.wants, peer.entries, peer.belief = peer.wants, wants, 0, None
        for wanted, group in (wants.reports, self.listeners), (wants.resets, self._resetting):
            if wanted:
                group[peer] = None
            else:
                group.pop(peer, None)
        self._forecasts |= wants.only_news
        if wants.place != old.place:
            (self._give_place if wants.place else self._take_place)(peer)
        if old.idle_threshold:
            self._idle_queues.remove(peer)
        if wants.idle_threshold:
            self._idle_queues.append(peer)
        if old.idle_threshold or self._idle_queues == [peer]:
            # Entries die with their dispatcher, and so may a probe's answer. Make up for both.
            self._probes.clear()
            if self._idle_queues:
                for _ in range(self._room() - sum([each.entries for each in self._idle_queues])):
                    self._join()

    def _give_place(self, peer: Peer) -> None:
        """Do one step of the Fisher-Yates shuffle. The order stays uniform, and at most one other peer moves."""
        self._placed.append(peer)
        place, last = self._rng.randrange(len(self._placed)), len(self._placed) - 1
        if place < last:
            self._put(self._placed[place], last)
        self._put(peer, place)

    def _take_place(self, peer: Peer) -> None:
        place, last = self._placed.index(peer), self._placed.pop()
        if last is not peer:
            self._put(last, place)

    def _put(self, peer: Peer, place: int) -> None:
        self._placed[place] = peer
        peer.send(Place(place + self._rng.random()))

    def departed(self, job: Job) -> None:
        """A job has left the run queue, finished or not."""
        if self._forecasts:
            self._streak = self._streak + 1 if abs(job.age - job.size) <= _ON_TIME * job.size else 0
            self._typical += (job.size - self._typical) / 64 if self._typical else job.size
        if self._resetting and not self._queue.jobs:
            for peer in self._resetting:
                if peer.owed_reset or not peer.wants.first_resets:
                    peer.owed_reset = False
                    if peer.wants.only_news:
                        peer.reset = peer.digest
                    else:
                        peer.send(Empty(peer.digest))
        if self._idle_queues and (room := self._room()) > 0:
            for _ in range(room if room < job.slots else job.slots):
                self._join()

    def _room(self) -> int:
        return self._queue.slots + self._idle_queues[0].wants.idle_threshold - 1 - self._queue.used

    def _join(self) -> None:
        queues = self._idle_queues
        choices = queues[0].wants.idle_choices
        if choices == 1 or len(queues) == 1:
            self._enter(queues[int(self._rng.random() * len(queues))])
            return
        probe, asked = next(self._probe_ids), self._rng.sample(queues, min(choices, len(queues)))
        self._probes[probe] = dict.fromkeys(asked)
        for peer in asked:
            peer.send(Probe(probe))

    def answered(self, peer: Peer, answer: QueueLength) -> None:
        asked = self._probes.get(answer.probe, {})
        if peer in asked:
            asked[peer] = answer.length
            if None not in asked.values():
                del self._probes[answer.probe]
                self._enter(min(asked, key=lambda each: asked[each] or 0))  # They were asked in random order.

    @staticmethod
    def _enter(peer: Peer) -> None:
        peer.entries += 1
        peer.send(Join())

    def with_news(self) -> list[Peer]:
        """The dispatchers that should have a report, now that something has changed."""
        queue, news = self._queue, []
        foreseeable = len(queue.jobs) == queue.used <= queue.slots + _LISTED
        full, tolerance, true = queue.used >= queue.slots, _TOLERANCE[self._streak >= _STREAK], None
        for peer in self.listeners:
            if (belief := peer.belief) and foreseeable and peer.reset is None:
                belief.advance(queue.clock)
                if (len(belief.left) >= queue.slots) == full:
                    true = true or _delays(queue.remaining(), self._typical)
                    small, large = _delays(belief.left, self._typical)
                    if _near(small, true[0], tolerance) and _near(large, true[1], tolerance):
                        continue
            news.append(peer)
        return news

    def report(self, peer: Peer, state: Report | None = None) -> Report:
        """The state as of the run queue's clock. One `state` can serve many peers."""
        queue, report = self._queue, replace(state) if state else self.state()
        report.received = peer.received
        if peer.wants.only_news:
            report.foreseeable = self._foreseeable and len(queue.jobs) == queue.used <= queue.slots + _LISTED
            report.punctual, report.reset, peer.reset = self._streak >= _STREAK, peer.reset, None
            peer.belief = Forecast(report, queue.speed, queue.slots, queue.clock) if report.foreseeable else None
        return report

    def state(self) -> Report:
        """The part of a report that is the same for every dispatcher."""
        queue = self._queue
        value = min(max(queue.value, 0.0), 1e18)  # Outside this range the dispatcher would refuse the frame.
        report = Report(0, len(queue.jobs), queue.used, value, dispatchers=len(self.peers))
        if queue.used > queue.slots + _LISTED:
            report.waiting = queue.remaining(_LISTED)
        elif queue.jobs:
            serving = queue.in_service()
            report.running = [queue.left(job) for job in serving for _ in range(job.slots)]
            report.waiting = [abs(queue.left(j)) for j in queue.jobs if j not in serving for _ in range(j.slots)]
            report.pace = queue.speed * queue.busy / max(len(report.running), 1)
        return report


def _delays(remaining: list[float], typical: float) -> tuple[float, float]:
    """What a typical job and one four times as large would suffer and cause, as `least-delay` reckons it."""
    small = large = 0.0
    for left in map(abs, remaining):
        small += left if left < typical else typical
        large += left if left < 4 * typical else 4 * typical
    return small, large


def _near(one: float, other: float, factor: float) -> bool:
    return one <= factor * other + TINY and other <= factor * one + TINY
