"""The pool's state machine. Events come in, `decide` gives commands out, and the caller gives the time.

                  tiny                 a process
    UPLOADING ─────────────▶ IN_LANE ─────────────▶ FAST
        │                       │ waits too long     │ proves larger, or sleeps
        ▼                       ▼                    ▼
    ┌─ the scheduler has it ─────────────────────────────────┐
    │             a slot and a process           passed over │
    │   QUEUED ─────────────────────▶ RUNNING ◀────▶ PAUSED  │
    └────▲──┬─────────────────────────▲────┬─────────────────┘
         │  │ no process        wakes │    │ sleeps
         │  ▼                         │    ▼
        WAITING                       ASLEEP ─────▶ SHARING
                                             gives its copy of a server up

1. The scheduler has only the requests that want a core. A request's age is its CPU time, as last sampled.
2. The requests in the scheduler's plan run, and the other awake ones are paused.
3. A request that is found asleep leaves the scheduler, so another gets its slot. It is never paused.
4. A sleeper that is found awake returns with its age. If the plan then passes it over, it is paused like any other.
5. A request that stays passed over gets turns out of rank, from the `StarvationGuard`.
6. A request whose client has left leaves the scheduler too, and gets the slots that the plan leaves free.
7. A tiny request skips the scheduler, since pausing another for it would cost more than it saves.
   So does a small one, while `Priorities` can lower all that run, since the kernel then gives it a core.
8. So does a small request that can share a copy of a server, unless `Sharing` finds that it should preempt.

A small request goes straight to FAST or to QUEUED, and so does a tiny one that is alone.
Any state can lead to ENDED, and any with a process to INTERRUPTED. `_enter` alone changes a state.
"""

import math
from collections import OrderedDict, deque

from sizewise.model.heap import Heap
from sizewise.model.job import Job
from sizewise.worker.pool.core.limits import ProcessLimits
from sizewise.worker.pool.core.priorities import Priorities
from sizewise.worker.pool.core.processes import ProcessSet
from sizewise.worker.pool.core.request import (
    ASLEEP,
    BLOCKED,
    ENDED,
    FAST,
    IN_LANE,
    INTERRUPT,
    INTERRUPTED,
    PAUSE,
    PAUSED,
    QUEUED,
    RESUME,
    RUNNING,
    SAMPLE,
    SHARING,
    START,
    WAITING,
    Commands,
    Process,
    Request,
    State,
)  # fmt: skip
from sizewise.worker.pool.core.rules import Rules
from sizewise.worker.pool.core.sharing import Sharing
from sizewise.worker.pool.core.sizes import LikeSizes
from sizewise.worker.pool.core.starvation import StarvationGuard
from sizewise.worker.runqueue import MeasuredQueue

_SCHEDULED = QUEUED, RUNNING, PAUSED
_STOPPED = PAUSED, BLOCKED
_BEGUN = RUNNING, PAUSED, ASLEEP, BLOCKED
_UNSTARTED = QUEUED, WAITING
_UNSCHEDULED = State.UPLOADING, IN_LANE, FAST, SHARING, ENDED


class Pool:
    def __init__(self, queue: MeasuredQueue, processes: ProcessSet, rules: Rules) -> None:
        self.queue, self.processes, self._rules = queue, processes, rules
        self.limits = ProcessLimits(processes, rules.reserve, queue)
        self.priorities = Priorities(rules, processes)
        self.wake_at = math.inf
        """When to call `decide` if no event comes first."""
        self.preemptions = 0
        self._commands = processes.commands
        self._guard, self._sizes = StarvationGuard(rules, queue.slots, queue.speed), LikeSizes(rules)
        self._sharing = Sharing(rules, queue.scheduler, processes)
        self._poll = rules.max_poll
        self._deadlines: Heap[Request] = Heap()
        # Which of these holds a request follows from its state.
        self._lane: deque[Request] = deque()
        self.fast: dict[Request, None] = {}
        self._unstarted: OrderedDict[Job, Request] = OrderedDict()
        self.begun: dict[Job, Request] = {}

    # Events.

    def arrived(self, request: Request, now: float) -> None:
        """Take a request whose body is whole. The run queue holds its job until the request has ended."""
        job = request.job
        if process := self._shared_copy(request, now):
            self._start(request, process, SHARING, now)
        elif job.slots > 1 or request.guessed or (self._unstarted and self.queue.scheduler.must_order(job)):
            self._schedule(request, now)
        elif job.size >= self._rules.tiny:
            room = job.size < self._rules.small and len(self.fast) < self.queue.slots
            if room and self._all_give_way(job, now) and (process := self._process_for(request)):
                self._start(request, process, FAST, now)
            else:
                self._schedule(request, now)
        elif len(self.queue.jobs) == 1 and (process := self.processes.vacant()):  # It is alone here.
            self._start(request, process, FAST, now)
        else:
            self._enter(request, IN_LANE, now)

    def _schedule(self, request: Request, now: float) -> None:
        self._sizes.round(request.job, busy=bool(self.begun or self._unstarted))
        self._enter(request, QUEUED, now)

    def _process_for(self, request: Request) -> Process | None:
        process = self.processes.vacant(self.priorities.is_large(request))
        return process if process and self.limits.allows(request) else None

    def _running(self) -> list[Request]:
        return [each for each in self.begun.values() if each.state is RUNNING]

    def _all_give_way(self, job: Job, now: float) -> bool:
        """Whether the job would get a core without a slot."""
        priorities, running = self.priorities, self._running()
        if self.limits.waiting.items or (self._unstarted and not running) or not priorities.in_use(now):
            return False
        return all(priorities.gives_way(each, job) for each in running)

    def _shared_copy(self, request: Request, now: float) -> Process | None:
        process = self.processes.shared(request)
        if process and self.begun and not self._all_give_way(request.job, now):
            awake = (job for job, each in self.begun.items() if each.state in _SCHEDULED)
            return None if self._sharing.should_preempt(request, awake, now) else process
        return process

    def sampled(self, request: Request, cpu: float, runnable: bool, now: float) -> None:
        job, state, rules = request.job, request.state, self._rules
        if state not in (FAST, RUNNING, ASLEEP):
            return
        if state is not ASLEEP and not runnable:
            self._poll = rules.min_poll
            self._sharing.slept(job, now)
        if state is RUNNING and request.low:
            if runnable:
                since, gained = max(request.sampled_at, request.since), cpu - job.age / self.queue.speed
                self.priorities.ran(now - since, gained, self.begun.values(), now)
            else:
                self.priorities.slept()
        if state is RUNNING and not request.unwanted:
            self.queue.charge(job, cpu * self.queue.speed)
        else:
            job.age = cpu * self.queue.speed
        request.sampled_at = now
        if not runnable:
            self._enter(request, ASLEEP, now)
        elif state is not FAST or cpu >= self._fast_for(job):
            self._enter(request, RUNNING, now)
        self._plan_sample(request, now)

    def _fast_for(self, job: Job) -> float:
        """The CPU time after which a request without a slot has proved to be larger."""
        return self._rules.tiny if job.size < self._rules.tiny else 2 * job.size

    def reader_changed(self, request: Request, behind: bool, now: float) -> None:
        """Pause or resume a request for its reader. This is for `--size-is wall`, where nothing sleeps."""
        if request.state in _BEGUN and behind != (request.state is BLOCKED):
            self._enter(request, BLOCKED if behind else PAUSED, now)

    def client_left(self, request: Request, deadline: float, now: float) -> None:
        """Note that nobody waits for a request that has begun. It may run until the deadline."""
        if not request.unwanted and self.queue.scheduler.preemptive and self._rules.lock_patience < math.inf:
            if request.state in _SCHEDULED:
                self.queue.hold(request.job, now)
            request.unwanted = True
        if request.state is not INTERRUPTED:
            self._deadlines.discard(request)
            self._deadlines.push(deadline, request)

    def undelivered(self, request: Request, now: float) -> None:
        """Take a request back, because its process was gone and never got it."""
        self._release(request, now)
        self._enter(request, State.UPLOADING, now)
        self.arrived(request, now)

    def ended(self, request: Request, cpu: float, now: float) -> None:
        """Remove a request that has finished, or that is dropped before it has a process."""
        request.job.age = cpu * self.queue.speed  # Its tenant pays for all of it, however little was sampled.
        if request.state in (FAST, SHARING):
            self.priorities.ran_without_slot(cpu, now)
        if request.process:
            self._release(request, now)
            if self.limits.waiting.items:  # Before its slot is free, or a later arrival would get that.
                self._requeue_waiting(now)
        self._enter(request, ENDED, now)

    # Deciding.

    def decide(self, now: float) -> Commands:
        """Carry the commands out in order. If that brings new events, such as samples, decide again."""
        self.queue.advance(now)
        while self._deadlines.items and self._deadlines.peek()[0] <= now:
            self._enter(request := self._deadlines.pop(), INTERRUPTED, now)
            self._commands.append((INTERRUPT, request))
        if not self._ask_for_samples(now):
            while ((self.begun or self._unstarted) and self._follow_plan(now)) or (
                self._lane and self._run_lane(now)
            ):
                pass
        self.wake_at = self._next_wake()
        commands = self._commands.copy()
        self._commands.clear()
        return commands

    @property
    def _contended(self) -> bool:
        return bool(self._unstarted) or sum(job.slots for job in self.begun) > self.queue.slots

    def _ask_for_samples(self, now: float) -> bool:
        before = len(self._commands)
        watched = self.begun and (self.processes.any_low or self._contended)
        for each in (*self.fast, *self.begun.values()) if watched else self.fast:
            if each.sample_due <= now and each.state not in _STOPPED:
                self._commands.append((SAMPLE, each))
        return len(self._commands) > before

    def _plan_sample(self, request: Request, now: float) -> None:
        rules = self._rules
        if request.state is ASLEEP:  # On a common beat, so that one wake-up serves all sleepers.
            request.sample_due = (now / rules.max_poll + 1.5) // 1 * rules.max_poll
        else:  # Soon after it should have ended, or sooner if requests have been falling asleep.
            self._poll = min(1.1 * self._poll, rules.max_poll)
            left = abs(request.job.size - request.job.age) / self.queue.speed
            request.sample_due = now + min(self._poll, 2 * left + rules.min_poll)

    def _next_wake(self) -> float:
        wake = math.inf
        for each in self.fast:
            if each.sample_due < wake:
                wake = each.sample_due
        if self._deadlines.items:
            wake = min(wake, self._deadlines.peek()[0])
        if self.begun and self._contended:
            # Unless somebody waits for its slot, it does not matter yet that a request has fallen asleep.
            awake = sum(job.slots for job, each in self.begun.items() if each.state in _SCHEDULED)
            wanted = self._unstarted or awake > self.queue.slots
            watched = (RUNNING, ASLEEP) if wanted else (ASLEEP,)
            due = (each.sample_due for each in self.begun.values() if each.state in watched)
            wake = min(wake, self.queue.scheduler.alarm, *due)
        return wake

    def _follow_plan(self, now: float) -> bool:
        """Make the scheduler's plan come true. Returns whether that changed the plan, and must be done again."""
        self._requeue_waiting(now)
        chosen = self._chosen(now)
        for request in chosen:
            if request.state is QUEUED:
                self._find_process(request, now)
                return True
        passed_over = [each for each in self.begun.values() if each.state in _SCHEDULED and each not in chosen]
        if self.queue.scheduler.preemptive and (passed_over or self._unstarted):
            extras = self._guard.overdue(passed_over, chosen, now)
            if not extras and (extra := self._turn_out_of_rank(passed_over, now)):
                extras = [extra]
            for extra in extras:
                if displaced := self._guard.displace(extra, chosen, not self.priorities.equalize([extra, *chosen])):
                    chosen.remove(displaced)
                    passed_over.append(displaced)
                chosen.append(extra)
            to_pause = [each for each in passed_over if each.state is RUNNING and each not in chosen]
            if unchecked := [each for each in to_pause if each.sampled_at < now]:  # They may be asleep.
                self._commands += [(SAMPLE, each) for each in unchecked]
                return False
            for request in to_pause:
                self._enter(request, PAUSED, now)
                self.preemptions += 1
        for request in chosen:
            self._enter(request, RUNNING, now)
        return False

    def _chosen(self, now: float) -> list[Request]:
        """The requests that get the slots."""
        queue, begun = self.queue, self.begun
        shares = queue.in_service(most=len(begun) + queue.slots)
        chosen = [begun.get(job) or self._unstarted[job] for job in shares]

        def claim(request: Request) -> tuple[bool, int, float]:
            """Order the requests that share slots. They take turns, and the one that has waited longest is next."""
            if request.state is not RUNNING:
                return shares[request.job] < 1, 1, request.since
            return shares[request.job] < 1, 0 if now < request.since + self._rules.turn else 2, -request.since

        if len(chosen) > queue.slots:
            chosen = sorted(chosen, key=claim)[: queue.slots]
        for place, request in enumerate(chosen):
            if request.state is QUEUED:  # To pass its like would gain nothing, and take another process.
                others = [each for each in begun.values() if each.state in _SCHEDULED and each not in chosen]
                chosen[place] = self._like_one(others, request) or request
        if (free := queue.slots - sum(each.job.slots for each in chosen)) > 0:
            unwanted = (each for each in begun.values() if each.unwanted and each.state in _SCHEDULED)
            chosen += sorted(unwanted, key=lambda each: each.state is not RUNNING)[:free]
        return chosen

    def _like_one(self, begun: list[Request], new: Request) -> Request | None:
        many_paused = sum(each.state is PAUSED for each in begun) >= self.queue.slots
        return next((each for each in begun if self._sizes.alike(each, new, many_paused)), None)

    def _turn_out_of_rank(self, passed_over: list[Request], now: float) -> Request | None:
        """The oldest request counts as passed over even if it has not begun, once all that run are younger."""
        awake = [job.arrival for job, each in self.begun.items() if each.state in _SCHEDULED]
        oldest = next(iter(self._unstarted.values()), None)
        overtaken = oldest and awake and oldest.job.arrival < min(awake)
        if oldest and overtaken and self.limits.allows(oldest) and not self._like_one(passed_over, oldest):
            passed_over = [*passed_over, oldest]
        extra = self._guard.choose(passed_over, (each for each in self.begun.values() if each.state is ASLEEP), now)
        if extra and not extra.process:
            if not (process := self._process_for(extra)):
                if self._may_grow:
                    self.processes.grow()
                return None
            self._start(extra, process, RUNNING, now)
        return extra

    @property
    def _may_grow(self) -> bool:
        """The pool does not grow while the lane has a process, since that is about to come free."""
        return not self.fast and self.processes.can_grow

    def _find_process(self, request: Request, now: float) -> None:
        processes, allowed = self.processes, self.limits.allows(request)
        if process := self._shared_copy(request, now):
            self._start(request, process, SHARING, now)
        elif process := self._process_for(request):
            self._start(request, process, RUNNING, now)
        else:
            if allowed and self._may_grow:
                processes.grow()
            if request.job.route not in self.limits.held and (process := processes.shared(request, True)):
                self._start(request, process, SHARING, now)
            else:
                self._enter(request, WAITING, now)

    def _requeue_waiting(self, now: float) -> None:
        processes, request = self.processes, self.limits.next_allowed()
        if request and (self._process_for(request) or self._may_grow or processes.shared(request)):
            self._enter(request, QUEUED, now)

    def _join_lane(self, request: Request) -> None:
        """Where one tenant fills the lane, another's request goes first. `_run_lane` skips those that have left."""
        lane = self._lane
        floods = len(lane) > 4 and lane[0].job.tenant == lane[-1].job.tenant == lane[len(lane) // 2].job.tenant
        if floods and request.job.tenant != lane[0].job.tenant and self.queue.scheduler.floor:
            lane.appendleft(request)
        else:
            lane.append(request)

    def _run_lane(self, now: float) -> bool:
        """Start the tiny requests that wait. Return whether any had to go to the scheduler.

        The lane has the free slots, or one if none is free. If all slots are free, it has one more.
        """
        lane, fast, overflowed = self._lane, self.fast, False
        running = len(self._running()) if self.begun else 0
        width = max(self.queue.slots - running, 1) + (not running)
        while lane:
            if (request := lane[0]).state is IN_LANE:
                room = len(fast) < width or sum(each.job.size < self._rules.tiny for each in fast) < width
                if room and (process := self._process_for(request)):
                    self._start(request, process, FAST, now)
                elif fast and now < request.since + self._rules.lane_patience:
                    break
                else:
                    self._enter(request, QUEUED, now)
                    overflowed = True
            lane.popleft()
        return overflowed

    # Changing state.

    def _start(self, request: Request, process: Process, state: State, now: float) -> None:
        if state is not SHARING:
            if process.owner:
                self.priorities.restore(process.owner)
                self._enter(process.owner, SHARING, now)
            process.owner = request
        request.process, request.began, request.sampled_at = process, now, now
        self.processes.assign(process, request)
        self.limits.acquire(request)
        self._enter(request, state, now)
        request.waited_to_begin = request.waited
        running = self._running() if state is not RUNNING and self.begun else ()
        if running and len(running) + (len(self.fast) or 1) > self.queue.slots:
            self.priorities.lower(running, request.job, now)
        self._commands.append((START, request))
        if state is FAST:
            request.sample_due = now + self._fast_for(request.job)
        elif state is RUNNING:
            self._plan_sample(request, now)

    def _release(self, request: Request, now: float) -> None:
        process = request.process
        assert process
        if process.owner is request:
            if process.low:
                self.priorities.restore(request)
            process.owner = None
        request.process = None
        if self._deadlines.items:
            self._deadlines.discard(request)
        self.limits.release(request, now)
        self.processes.release(process, request, now)

    def _enter(self, request: Request, new: State, now: float) -> None:
        if (old := request.state) is new:
            return
        request.enter(new, now)
        if old is FAST:
            del self.fast[request]
        if new is FAST:
            self.fast[request] = None
        elif new is IN_LANE:
            self._join_lane(request)
        if old in _UNSCHEDULED and new in _UNSCHEDULED:
            return
        job = request.job
        for states, table in (_BEGUN, self.begun), (_UNSTARTED, self._unstarted):
            if new in states:
                table[job] = request
            else:
                table.pop(job, None)
        if WAITING in (old, new):
            (self.limits.add_waiting if new is WAITING else self.limits.remove_waiting)(request)
        if (new in _SCHEDULED) != (old in _SCHEDULED) and not request.unwanted:
            (self.queue.release if new in _SCHEDULED else self.queue.hold)(job, now)
        if (new in _STOPPED) != (old in _STOPPED):
            self._commands.append((PAUSE if new in _STOPPED else RESUME, request))
            if new is RUNNING:
                self._plan_sample(request, now)
