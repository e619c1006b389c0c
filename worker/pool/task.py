"""Scheduling the user's code by its CPU time, with SIGSTOP and SIGCONT.

1. The scheduler has only the jobs that want a core, and a job's age is its CPU time.
2. While there are more jobs than slots, we look every few milliseconds at who is asleep, as SFS does (Fu et
   al., SC 2022). A stopped job counts as awake.
3. The jobs in the scheduler's plan run, and the other awake ones are stopped. One that sleeps is never stopped.

Under `--size-is wall` a job's age is the time for which it has had a slot, and it sleeps only while its reader is
behind.
"""

import asyncio
import logging
import math
import time
from collections.abc import Iterator

from sizewise.http.exchange import Exchange
from sizewise.model.job import Job
from worker.pool.rations import ALIKE, Rations
from worker.pool.run import Host, Run
from worker.pool.turns import QUANTUM, Turns
from worker.runqueue import RunQueue
from worker.schedulers import Ranked
from worker.tasks.base import Task

log = logging.getLogger(__name__)

_KEEN, _CALM = 0.001, 0.012
"""Seconds between looks at a job that runs: right after one was found asleep, and once none has been for a
while."""
_SLEEPERS, _SOUND_SLEEPERS = 0.008, 0.05
"""Seconds between looks at a sleeper's CPU clock; and at its state, in case it has started a program."""
_BUSY = 0.001
"""Seconds of CPU time. A sleeper that has used less since the last look is not worth a closer one."""
_TENDING = 0.1
_TRIFLE = 0.002
"""Seconds. A job that is smaller stops no other: the signals, and the core's wait between them, would cost more."""


class ProcessTask(Task):
    def __init__(self, queue: RunQueue, host: Host) -> None:
        super().__init__(queue)
        self.host, self.name, self._settings = host, host.name, host.settings
        self._by_clock = host.settings.size_is == "wall"
        self._runs: dict[Job, Run] = {}
        """In order of arrival."""
        self._arrived: list[Run] = []
        self._riders: dict[Job, Run] = {}
        """Those that share a process. They need no slot, and so are not among the others."""
        self._deserted: set[Run] = set()
        self._begun: dict[Run, None] = {}
        self._sizes: list[float] = []
        """The unlike ones that have come since the worker was last idle."""
        self._rations, self._turns = Rations(host, self._begun, self._rank), Turns()
        self._gap = _CALM
        self._sleepers_due = 0.0
        self._loop = asyncio.get_running_loop()
        self._tending: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        self.host.changed, self.host.unseat = self.changed, self._unseat
        await self.host.start()
        self._tend()

    async def reload(self) -> None:
        await self.host.reload()

    async def stop(self) -> None:
        if self._tending:
            self._tending.cancel()
        self.host.limit = 0
        try:
            await self.host.stop()
        finally:
            self.host.spawner.close()

    def status(self) -> dict[str, int]:
        asleep, stopped = (sum(getattr(run, state) for run in self._begun) for state in ("asleep", "stopped"))
        return {
            "running": len(self._begun) - asleep - stopped,
            "asleep": asleep,
            "stopped": stopped,
            "sharing": len(self._riders),
            **self.host.status(),
        }

    # Arriving and leaving.

    def prepare(self, exchange: Exchange) -> None:
        exchange.job.work = math.inf
        if not self._runs or len(self._sizes) > 100:
            self._sizes.clear()
        run = self._runs[exchange.job] = Run(exchange, self._by_clock, self._ended, self._paced)
        self._arrived.append(run)
        # Like jobs get one size, and so keep their order. Else the slightly larger would wait as long as load
        # lasts.
        if self.host.thrifty and (size := run.job.size):
            run.job.size = next((usual for usual in self._sizes if usual / ALIKE < size < usual * ALIKE), size)
            if run.job.size not in self._sizes:
                self._sizes.append(size)

    def _board(self) -> None:
        """Offer each new run, once its body is whole, a place in a shared process."""
        arrived, self._arrived = self._arrived, []
        for run in arrived:
            if not self.queue.jobs.get(run.job, True):
                self._arrived.append(run)
            elif run.job in self._runs and self.host.carry(run):
                self._unseat(run)

    def _unseat(self, run: Run) -> None:
        self._riders[run.job] = self._runs.pop(run.job)
        self._begun.pop(run, None)
        run.proceed(time.monotonic())
        run.shares = True
        if self.queue.jobs[run.job]:
            self.queue.hold(run.job, self.queue.clock)

    def abandon(self, job: Job) -> None:
        run = self._runs.pop(job, None) or self._riders.pop(job)
        self._begun.pop(run, None)
        self._deserted.discard(run)
        self._rations.discard(job)

    def can_shed(self, job: Job) -> bool:
        return job in self._runs and self._runs[job] not in self._begun

    def sees_through(self, job: Job, patience: float | None) -> bool:
        if self.can_shed(job):
            return False
        run, now = self._runs.get(job) or self._riders[job], time.monotonic()
        self._deserted.add(run)
        run.deadline = now + patience if patience is not None else job.arrival + self._settings.timeout
        if run.answered:  # The application is only cleaning up.
            run.deadline = now + self._settings.timeout
        elif not run.deserted:
            run.deserted = True
            run.resume()
            run.attempt.hang_up()
            if self._settings.on_hangup == "interrupt" and run.deadline > now and run.family:
                self._interrupt(run, "its client has left (--on-hangup)")
        return True

    def _interrupt(self, run: Run, why: str) -> None:
        log.warning("interrupting %s %r: %s", run.exchange.method, run.exchange.target[:200].decode("latin-1"), why)
        run.deadline, run.interrupted = math.inf, True
        run.attempt.interrupt()
        self._paced()

    def _ended(self, run: Run) -> None:
        if run.job in self._runs or run.job in self._riders:
            self.finished(run.exchange)

    def _paced(self) -> None:
        self._sleepers_due = 0.0
        for run in self._begun:
            run.due = 0.0
        self._loop.call_soon(self.changed)

    def _tend(self) -> None:
        self._tending, now = self._loop.call_later(_TENDING, self._tend), time.monotonic()
        for run in [run for run in self._deserted if run.deadline <= now]:
            self._interrupt(run, "its time is up (--timeout)")
        self.host.tend(now)
        if self._runs:
            self.changed()

    # Scheduling.

    def ages(self, now: float) -> Iterator[tuple[Job, float]]:
        for run in self._begun:
            yield run.job, (run.job.age if run.asleep else run.served(now) * self.queue.speed)

    def catch_up(self, now: float) -> Iterator[Job]:
        self.queue.idle_until(now)
        return iter(())

    def follow(self, now: float) -> float:
        queue = self.queue
        queue.idle_until(now)
        if self._arrived:
            self._board()
        self._look(now)
        if self._rations.parked:
            for job in self._rations.next_up(queue.slots):
                queue.release(job, now)
        while not self._seat(now):
            pass
        if queue.used - len(self._riders) <= queue.slots and not self._rations.parked:
            return math.inf
        wake, waiting = queue.scheduler.alarm, len(self._runs) > len(self._begun)
        for run in self._begun:
            if run.asleep:
                wake = min(wake, self._sleepers_due)
            elif run.stopped:
                waiting = True
        # Unless somebody waits for its slot, it does not matter yet that a job has fallen asleep.
        due = [run.due for run in self._begun if waiting and not (run.asleep or run.stopped)]
        return min(wake, *due, now + 2 * _CALM)

    def _look(self, now: float) -> None:
        """Charge each job that is due for what it has used, and find those that have fallen asleep or woken."""
        queue = self.queue
        if sleepers_too := now >= self._sleepers_due:
            self._sleepers_due = now + _SLEEPERS
        for run in self._begun:
            if run.asleep:
                if _KEEN < now - run.asleep_since < 2 * _CALM:  # It was not merely done, with its answer unread.
                    self._gap = _KEEN
                if sleepers_too and self._has_woken(run, now):
                    run.asleep_since = math.inf
                    queue.release(run.job, now)
            elif now >= run.due and (self._by_clock or not run.stopped):
                if self._wants_slot(run, now):
                    queue.charge(run.job, run.served(now) * queue.speed)
                    self._watch(run, now)
                else:
                    self._put_to_sleep(run, now)

    def _watch(self, run: Run, now: float) -> None:
        """Look again soon after the job should have ended, or sooner if jobs have been falling asleep."""
        self._gap = min(self._gap * 1.1, _CALM)
        run.due = now + min(self._gap, 2 * abs(run.job.size - run.job.age) / self.queue.speed + _KEEN)

    def _wants_slot(self, run: Run, now: float) -> bool:
        if self._by_clock:  # A scheduler that never preempts keeps the slot for it, and so keeps its locks safe.
            return not (run.paused and self.queue.scheduler.preemptive)
        return bool(run.family and run.family.wants_core(now))

    def _has_woken(self, run: Run, now: float) -> bool:
        before, run.job.age = run.job.age, run.served(now) * self.queue.speed
        if not (self._by_clock or run.job.age - before > _BUSY or now > run.due):
            return False
        run.due = now + _SOUND_SLEEPERS
        if woken := self._wants_slot(run, now):
            self._watch(run, now)
        return woken

    def _put_to_sleep(self, run: Run, now: float) -> None:
        self.queue.hold(run.job, now)
        run.job.age = run.served(now) * self.queue.speed
        run.asleep_since, run.due = now, now + _SOUND_SLEEPERS
        if self._by_clock:
            run.stop(now)

    def _seat(self, now: float) -> bool:
        """Make the plan come true. Returns False if that changed the plan, so that it must be done again."""
        queue = self.queue
        seated = self._seated(now)
        for run in seated:
            if run not in self._begun and not self._begin(run, now, self._rations.is_worth_it(run)):
                return False
        others = [run for run in self._begun if run not in seated and not run.asleep]
        if not queue.scheduler.preemptive:
            return True
        guest = None if self._by_clock else self._guest(others, seated, now)
        trifles = sum(self.host.thrifty and max(run.job.size, now - run.began) < _TRIFLE for run in seated)
        running = []
        for run in others:
            if run is guest or run.interrupted:
                run.proceed(now)
            elif not run.stopped:
                running.append(run)
        for run in running[trifles:]:
            if not self._wants_slot(run, now):
                self._put_to_sleep(run, now)
                return False
            run.stop(now)
        for run in seated:
            run.proceed(now)
        return True

    def _seated(self, now: float) -> list[Run]:
        """Those in the plan. If they share slots they take turns, and the one that has waited longest is next."""
        shares = self.queue.in_service()
        runs = [self._runs[job] for job in shares]
        if len(runs) <= self.queue.slots:
            return runs

        def claim(run: Run) -> tuple[bool, int, float]:
            if run.waiting_since is not None:
                return shares[run.job] < 1, 1, run.waiting_since
            return shares[run.job] < 1, 0 if now < run.running_since + QUANTUM else 2, -run.running_since

        return sorted(runs, key=claim)[: self.queue.slots]

    def _guest(self, others: list[Run], seated: list[Run], now: float) -> Run | None:
        if len(self._runs) <= len(seated):
            return None
        # The oldest counts as passed over even if it has not begun, since younger ones have.
        oldest = next((run for run in self._runs.values() if not run.asleep), None)
        fresh = [oldest] if oldest and seated and oldest not in self._begun and self._may_begin(oldest) else []
        guest = self._turns.guest([*others, *fresh], [run for run in self._begun if run.asleep], now)
        if guest in fresh:
            if guest.job in self._rations.parked:
                self._rations.discard(guest.job)
                self.queue.release(guest.job, now)
            self._begin(guest, now, worth_it=True)
        return guest

    def _may_begin(self, run: Run) -> bool:
        whole = self.queue.jobs[run.job] or run.job in self._rations.parked
        return whole and self._rations.allow(run)

    def _begin(self, run: Run, now: float, worth_it: bool) -> bool:
        allowed = worth_it and self._rations.allow(run)
        if allowed and self.host.ready:
            self._begun[run] = None
            run.exchange.announce_start()
            self.host.begin(run)
            self._watch(run, now)
            return True
        if allowed:
            self.host.grow()
        if worth_it and self._rations.is_stranger(run) and self.host.carry(run, stranger=True):
            self._unseat(run)
            return False
        self.queue.hold(run.job, now)
        self._rations.park(run)
        return False

    def _rank(self, job: Job) -> float:
        scheduler = self.queue.scheduler
        return scheduler.rank(job) if isinstance(scheduler, Ranked) else job.arrival
