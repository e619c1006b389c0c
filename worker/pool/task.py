"""The live driver of the pool: it turns what happens into events, and commands into signals and writes."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, cast

from sizewise.config.units import format_time
from sizewise.errors import Refusal
from sizewise.http.classifier import Patterns
from sizewise.http.exchange import Exchange
from sizewise.http.listing import listed
from sizewise.model.job import Job
from sizewise.runtime.batch import batch
from sizewise.runtime.clock import call_at
from sizewise.worker.pool.app_process import AppProcess
from sizewise.worker.pool.core.pool import Pool
from sizewise.worker.pool.core.request import SAMPLE, START, Command, State
from sizewise.worker.pool.core.route_limits import RouteLimits
from sizewise.worker.pool.core.rules import Rules
from sizewise.worker.pool.invocation import Invocation
from sizewise.worker.pool.lowering import lowering
from sizewise.worker.pool.slow import SlowLog
from sizewise.worker.pool.supervisor import Supervisor
from sizewise.worker.pool.watching import Watcher
from sizewise.worker.runqueue import MeasuredQueue
from sizewise.worker.tasks.base import Task

log = logging.getLogger(__name__)

_TEND_PERIOD = 0.1
_LOWERING_PERIOD = 1.0
"""Seconds between looks at the CPU quota, and at the programs that share our control group."""
_FULL_FOR = 1.0
"""Seconds for which requests must have waited for a process before the log says that the pool is full."""
_SHOWN = {
    "running": (State.FAST, State.RUNNING, State.INTERRUPTED),
    "asleep": (State.ASLEEP, State.BLOCKED),
    "stopped": (State.PAUSED,),
    "sharing": (State.SHARING,),
}
_LISTED = {State.FAST: "running", State.IN_LANE: "queued", State.WAITING: "queued", State.BLOCKED: "paused"}


class PoolTask(Task):
    def __init__(self, name: str, queue: MeasuredQueue, supervisor: Supervisor) -> None:
        super().__init__(queue)
        self.name, self._supervisor, self._settings = name, supervisor, supervisor.settings
        self.wall_time = self._settings.size_is == "wall"
        self._pool = Pool(queue, supervisor.processes, Rules().for_wall_time() if self.wall_time else Rules())
        self._invocations: dict[Job, Invocation] = {}
        self._limited = Patterns.of_limits(self._settings.route_limit or ())
        self._route_limits = RouteLimits([int(each) for each in self._limited.numbers])
        self._loop, self._later = asyncio.get_running_loop(), batch().add
        self._timer: asyncio.TimerHandle | None = None
        self._tending: asyncio.TimerHandle | None = None
        self._timer_at, self._lowering_asked = math.inf, -math.inf
        self._due = self._stopped = self._logged_full = False
        self._slow_log = SlowLog(self._settings.slow_request)
        self._watcher: Watcher | None = None
        supervisor.changed = self._decide_soon

    @property
    def problem(self) -> str | None:
        return self._supervisor.problem

    async def start(self) -> None:
        self._supervisor.hooks.start()
        if self._settings.reload:
            self._watcher = Watcher(self._supervisor.folder)
            await self._watcher.follow(self._supervisor.load, self.reload)
        else:
            await self._supervisor.load()
        self._supervisor.hooks.run_and_log("when_ready")
        self._pool.limits.resize(self._pool.processes.most_requests)
        self._tend()

    async def reload(self) -> None:
        await self._supervisor.load()
        self._pool.limits.resize(self._pool.processes.most_requests)
        self._pool.limits.forget_holders()
        self._decide_soon()

    def reopen_logs(self) -> None:
        self._supervisor.reopen_logs()

    def drain(self) -> None:
        self._supervisor.draining = True

    def finish(self) -> bool:
        self._stopped = True
        if self._watcher:
            self._watcher.close()
        self._supervisor.finish()
        return self._supervisor.finished

    async def stop(self) -> None:
        self.finish()
        if self._tending:
            self._tending.cancel()
        await self._supervisor.stop()
        self._supervisor.hooks.run_and_log("on_exit")

    def holding(self, now: float) -> list[tuple[Job, float]]:
        return [(job, each.running_time(now)) for job, each in self._invocations.items() if each.process]

    def starved(self, now: float) -> int:
        waiting = self._pool.limits.waiting
        return len(waiting) if any(now > each.job.arrival + _FULL_FOR for each in waiting.items) else 0

    def connections(self) -> dict[str, int]:
        return self._supervisor.connections()

    def status(self) -> dict[str, int]:
        counts = Counter(each.state for each in self._invocations.values())
        states = {name: sum(counts[state] for state in states) for name, states in _SHOWN.items()}
        return states if self._settings.command else {**states, **self._supervisor.status()}

    def listing(self, exchanges: Iterable[Exchange], now: float) -> list[dict[str, Any]]:
        rows = []
        for each in self._invocations.values():
            state, pid, cpu = _LISTED.get(each.state, each.state.name.lower()), None, 0.0
            if self._route_limits.holds(each):
                state = "queued"
            elif each.process and each.tree:
                each.tree.scan(now)  # For the programs that it has started since the last.
                pid, cpu = each.tree.pid, each.service(now)
                if state == "running" and not each.sample(now)[1]:  # The pool only looks while slots are short.
                    state = "asleep"
            rows.append(listed(each.exchange, state, now, pid, None if each.state is State.SHARING else cpu))
        return rows

    def refresh(self) -> None:
        self.queue.advance(time.monotonic())

    def ages(self, now: float) -> Iterator[tuple[Job, float]]:
        for each in (*self._pool.fast, *self._pool.begun.values()):
            yield each.job, cast(Invocation, each).service(now) * self.queue.speed

    # Events.

    def submit(self, exchange: Exchange, uploading: bool) -> None:
        job, now = exchange.job, time.monotonic()
        job.work, exchange.appends_peer = math.inf, bool(self._settings.append_forwarded_for)
        job.slots = max(job.slots, self._settings.threads_per_request or 1)
        job.route = job.route or exchange.path  # No dispatcher has classified it, or one of an older release.
        invocation = self._invocations[job] = Invocation(exchange, self)
        self.queue.add(job, now, held=True)
        invocation.session = self._supervisor.session_of(exchange)
        if not uploading:
            self._admit(invocation, now)
        self._decide_soon()

    def uploaded(self, job: Job) -> None:
        self._admit(self._invocations[job], time.monotonic())
        self._decide_soon()

    def _admit(self, invocation: Invocation, now: float) -> None:
        rule = self._limited.match(invocation.exchange) if self._settings.route_limit else None
        if rule is None or self._route_limits.admits(invocation, rule):
            self._pool.arrived(invocation, now)

    def can_shed(self, job: Job) -> bool:
        return not self._invocations[job].process

    def withdraw(self, job: Job) -> None:
        invocation, now = self._invocations[job], time.monotonic()
        if not invocation.process:
            self._depart(invocation, None)
            return
        if self._due:
            self._decide()  # It may have a process that has not been told yet.
        deadline = invocation.exchange.deadline
        if invocation.answered:  # The application is only cleaning up.
            deadline = now + self._settings.timeout
        elif not invocation.client_left:
            invocation.client_left = True
            invocation.resume()
            invocation.execution.hang_up()
        if invocation.process:
            self._pool.client_left(invocation, deadline, now)
            if self._settings.on_hangup == "interrupt" and not invocation.answered and deadline > now:
                self._interrupt(invocation, "its client has left (--on-hangup)", now)
            self._decide_soon()

    def abort(self, job: Job) -> None:
        if (invocation := self._invocations[job]).process:
            invocation.client_left = True
            invocation.resume()
            self._interrupt(invocation, "an internal error has ended it", time.monotonic())
            self._decide_soon()
        else:
            self._depart(invocation, None)

    def reader_changed(self, invocation: Invocation) -> None:
        # A scheduler that never preempts keeps the slot for it, and so keeps its locks safe.
        if self.wall_time and self.queue.scheduler.preemptive:
            self._pool.reader_changed(invocation, invocation.behind, time.monotonic())
            self._decide_soon()

    def undelivered(self, invocation: Invocation) -> None:
        if invocation.client_left:
            self._depart(invocation, None)
        else:
            self._pool.undelivered(invocation, time.monotonic())
            self._decide_soon()

    def ended(self, invocation: Invocation) -> None:
        if self._settings.max_memory:
            try:
                self._supervisor.check_memory(cast(AppProcess, invocation.process), self._settings.max_memory)
            except Exception as error:
                invocation.crash(error)
        self.busy_seconds += invocation.exchange.service
        self._depart(invocation, invocation.exchange.service * self.queue.speed)

    def _depart(self, invocation: Invocation, work: float | None) -> None:
        job, now = invocation.job, time.monotonic()
        del self._invocations[job]
        self._pool.ended(invocation, invocation.exchange.service, now)
        self.queue.remove(job, now)
        if self._settings.route_limit and (successor := self._route_limits.ended(invocation)):
            self._pool.arrived(successor, now)
        self.departed(invocation.exchange, work)
        if self._invocations or self._pool.processes.commands or self.changed:  # Else nothing is left to decide.
            self._decide_soon()

    def _tend(self) -> None:
        self._tending, now = self._loop.call_later(_TEND_PERIOD, self._tend), time.monotonic()
        self._supervisor.tend(now)
        if now > self._lowering_asked + _LOWERING_PERIOD:
            self._lowering_asked = now
            self._pool.priorities.allow(lowering(self._settings), self._pool.begun.values())
        self._slow_log.check(self._invocations.values(), now)
        if self._settings.max_cpu:
            self._end_costly(self._settings.max_cpu, now)
        limits, processes = self._pool.limits, self._pool.processes
        if not self._stopped:
            limits.resize(processes.most_requests)
        if not limits.waiting:
            self._logged_full &= len(processes.members) > processes.most // 2 and bool(limits.held)
        elif not (self._logged_full or processes.starting) and now > limits.waiting.peek()[1].since + _FULL_FOR:
            self._logged_full = True
            holders = ", ".join(
                f"{count} by {route!r:.100}" for route, count in Counter(limits.held).most_common(8)
            )
            log.warning("the pool is full, and requests wait for a process%s; held: %s", self._why_full(), holders)
        if self._invocations or processes.commands:
            self._decide_soon()

    def _why_full(self) -> str:
        limits, processes = self._pool.limits, self._pool.processes
        if (route := limits.waiting.peek()[1].job.route) in processes.growth.congestion.limits:
            return ", since more processes have brought no more answers"
        if not limits.fits(route):
            return ", since memory is short or the route's need of it is unknown"
        return (
            f", since {processes.growth.reason}" if processes.most_requests < processes.most else " (--processes)"
        )

    def _end_costly(self, limit: float, now: float) -> None:
        for each in cast(list[Invocation], list(self._pool.begun.values())):
            if each.state is not State.PAUSED and each.tree and each.cpu_time(now) > limit:
                why = f"it has used {format_time(limit)} of CPU time (--max-cpu)"
                each.fail(Refusal(504, f"the request was ended: {why}"))
                self._interrupt(each, why, now)

    def _interrupt(self, invocation: Invocation, why: str, now: float) -> None:
        invocation.why_interrupted = why
        self._pool.client_left(invocation, now, now)

    # Commands.

    def _decide_soon(self) -> None:
        """Decide once, after all the events of this turn of the loop."""
        if not self._due:
            self._due = True
            self._later(self._decide)

    def _wake(self) -> None:
        self._timer_at = math.inf
        if self._invocations:
            self._decide_soon()

    def _decide(self) -> None:
        pool, now, self._due, again = self._pool, time.monotonic(), False, not self._stopped
        while again:
            again = False
            for command, subject in pool.decide(now):
                try:
                    if command is START:
                        subject.exchange.announce_start()
                        subject.process.serve(subject)
                    else:
                        self._carry_out(command, subject, now)
                except Exception as error:
                    self._command_failed(command, subject, error, now)
                again = again or command is SAMPLE
        if pool.wake_at < self._timer_at and not self._stopped:  # One that is early does no harm.
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_at = call_at(self._loop, pool.wake_at, self._wake), pool.wake_at
        self.preemptions = pool.preemptions
        if self.changed:
            self.changed()

    def _command_failed(self, command: Command, subject: Any, error: Exception, now: float) -> None:
        if not isinstance(subject, Invocation):
            log.error("internal error in the pool", exc_info=error)
            return
        subject.crash(error)
        if command is START and subject.process:
            subject.end()
        elif command is SAMPLE:  # The pool would ask again and again.
            self._pool.sampled(subject, 0.0, True, now)

    def _carry_out(self, command: Command, subject: Any, now: float) -> None:
        match command:
            case Command.SAMPLE:
                cpu, runnable = subject.sample(now)
                self._supervisor.note_memory(subject)
                self._pool.sampled(subject, cpu, runnable, now)
            case Command.PAUSE if subject.tree:
                subject.tree.stop()
            case Command.RESUME if subject.tree:
                subject.tree.resume()
            case Command.LOWER | Command.RAISE if subject.tree:
                subject.tree.set_low(command is Command.LOWER)
            case Command.INTERRUPT if subject.process:
                exchange, why = subject.exchange, subject.why_interrupted
                log.warning("interrupting %s %r: %s", exchange.method, exchange.target[:200].decode("latin-1"), why)
                if "--on-hangup" not in why:
                    self._slow_log.show(subject, why, now)
                subject.execution.interrupt()
            case Command.SPAWN:
                self._supervisor.spawn()
            case Command.DISMISS:
                self._supervisor.dismiss(subject)
