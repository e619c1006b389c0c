"""The pool's processes: which one a request gets, when to start another, and when one retires.

In a `ProcessSet` a process serves one request at a time. In a `ServerSet` each is a copy of a server, and holds
many. Requests that are known to be small share the first copies, which are never paused. Any other request owns a
copy, and is paused with it. An owner that sleeps gives its copy up to the next request that finds none free, and
stays there as one of those that share it. So waiting costs no process.
"""

import math
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import Any

from sizewise.runtime.backoff import Backoff
from sizewise.worker.pool.core.growth import Growth
from sizewise.worker.pool.core.request import ASLEEP, DISMISS, SPAWN, Commands, Process, Request

IDLE_TIMEOUT = 5.0
"""Seconds after which a forked child that is not needed retires. A process that was costly to start stays: its
source may change meanwhile, and nothing shows what a server's event loop still has to do."""
SLOW_START = 3.0
"""Seconds. A burst would be over before a process that takes longer to start could help with it."""
_MAX_SESSIONS = 100_000
_LONGEST_PAUSE = 2.0
"""Seconds between attempts to start a process. Requests may be waiting, so it is shorter than a restart's."""
SHARED_SIZE, RESERVE_SIZE = 0.01, 0.05
"""Seconds of CPU time: the most that a request may need to share a copy; and if it can get no copy of its own."""
SHARED_LOAD = 0.6
"""The share of a core above which the shared copies are joined by another."""


class ProcessSet:
    waits_take_processes = True

    def __init__(
        self,
        slots: int,
        most: int | None = None,
        max_requests: int | None = None,
        least: int | None = None,
        growth: Growth | None = None,
    ) -> None:
        self.slots, self._max_requests, self._asked = slots, max_requests or math.inf, (least, most)
        self.growth = growth or Growth(slots)
        self.resize()
        self.commands: Commands = []
        self.members: list[Process] = []
        """Those that take requests, the oldest first."""
        self.costly = False
        """Whether a process takes more than a fork to start."""
        self.starting = 0
        self._idle: tuple[list[Process], list[Process]] = [], []
        """Those of the usual priority, and the low ones."""
        self._low: set[Process] = set()
        """The members that are low."""
        self._backoff, self._backing_off = Backoff(_LONGEST_PAUSE), False

    def resize(self, fixed: int | None = None) -> None:
        """`fixed` is for processes that are not to be started on demand: how many, unless the user has said."""
        least, most = self._asked
        self.most = most or (least or fixed if fixed else max(self._usual_most, least or 0))
        self._least, self._fixed = least or (self.most if fixed else None), bool(fixed)

    @property
    def count_is_given(self) -> bool:
        return any(self._asked)

    @property
    def _usual_most(self) -> int:
        return max(32, 4 * self.slots)

    @property
    def most_requests(self) -> int:
        return int(min(self.most, max(self.growth.ceiling, self._least or 0)))

    def fewest(self, costly: bool) -> int:
        """Return how many to keep: one for each slot, one to preempt with, and one more if `costly`."""
        return min(self._least or self.slots + 1 + costly, self.most)

    @property
    def can_grow(self) -> bool:
        count = len(self.members) + self.starting
        wanted = self.starting < max(self.slots // 2, 1) or count < (self._least or 0)
        return wanted and count < min(self.most, self.most_requests) and not self._backing_off

    @property
    def can_spare_one(self) -> bool:
        """Whether one more may become low for good, and a fork take its place."""
        return not self.costly and len(self._low) + self.fewest(False) < self.most_requests

    @property
    def any_low(self) -> bool:
        return bool(self._low)

    def set_low(self, process: Process, low: bool) -> None:
        process.low = low
        (self._low.add if low and not process.retired else self._low.discard)(process)

    def grow(self) -> None:
        if self.can_grow:
            self.starting += 1
            self.commands.append((SPAWN, None))

    # Serving.

    def vacant(self, large: bool = False) -> Process | None:
        """One that a request can own. It is the last that was used, so that the others can retire.

        A large request prefers a low process. A small one takes that only if no other is to be had.
        """
        usual, low = self._idle
        if low and (large or not (usual or self.starting or self.can_grow)):
            return low[-1]
        return usual[-1] if usual else None

    def shared(self, request: Request, last_resort: bool = False) -> Process | None:
        """Return a process in which the request may run beside others."""
        return None

    def assign(self, process: Process, request: Request) -> None:
        self._idle[process.low].pop()
        process.requests[request] = None
        process.served += 1

    def release(self, process: Process, request: Request, now: float) -> None:
        del process.requests[request]
        process.idle_since = now
        if process.retired:
            self._dismiss_if_done(process)
        elif self._is_surplus(process, request, now) or process.served >= self._max_requests:
            self.retire(process)
        else:
            self._offer(process)

    def _is_surplus(self, process: Process, request: Request, now: float) -> bool:
        count = len(self.members)
        return self.growth.answered(process, request.job.route, count, now) or count > self.most_requests

    def _offer(self, process: Process) -> None:
        """Mark the process as idle. One that has just failed is the last to be used again."""
        idle = self._idle[process.low]
        idle.insert(0 if process.failed else len(idle), process)

    # Coming and going.

    def spawned(self, process: Process | None, now: float) -> None:
        """Add a new process. None says that it could not be started."""
        self.starting -= 1
        if process:
            self._add(process, now)
            self._top_up()
        else:
            self.back_off(now)

    def back_off(self, now: float) -> None:
        """Start no process for a while."""
        self._backoff.failed(now)
        self._backing_off = True

    def replace(self, fresh: Iterable[Process], costly: bool, now: float) -> None:
        """These run new code, and all the others retire."""
        outdated, self.costly = list(self.members), costly
        self.growth.forget()
        for process in fresh:
            self._add(process, now)
        for process in outdated:
            self.retire(process, replace=False)

    def retire(self, process: Process, replace: bool = True) -> None:
        """Give the process no more requests, and dismiss it once it has none."""
        if not process.retired:
            process.retired = True
            self.members.remove(process)
            self._low.discard(process)
            if process in (idle := self._idle[process.low]):
                idle.remove(process)
            self._dismiss_if_done(process)
            if replace:
                self._top_up()

    def tend(self, now: float) -> None:
        """Start missing processes, and retire idle ones. Call this several times a second."""
        self._backing_off = now < self._backoff.retry_at
        self.growth.tend(now)
        self._top_up()
        if not self.costly:
            spare = len(self.members) - len(self._low) > self.fewest(False)
            unused = (each for each in self.members if not each.requests and (spare or each.low))
            oldest = min(unused, key=lambda each: each.idle_since, default=None)
            if oldest and now > oldest.idle_since + IDLE_TIMEOUT:
                if oldest.has_own_work():
                    oldest.idle_since = now
                else:
                    self.retire(oldest, replace=False)

    def _add(self, process: Process, now: float) -> None:
        process.idle_since = now
        self.members.append(process)
        self._offer(process)

    def _top_up(self) -> None:
        none_spare = self.costly and not (self.starting or self.vacant())
        if none_spare or len(self.members) - len(self._idle[True]) + self.starting < self.fewest(self.costly):
            self.grow()

    def _dismiss_if_done(self, process: Process) -> None:
        """Dismiss the process if it has no requests. It closes its WebSockets, whose clients connect again."""
        if not process.requests:
            self.commands.append((DISMISS, process))


def _load(process: Process) -> int:
    return len(process.requests)


class ServerSet(ProcessSet):
    waits_take_processes = False

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._width = 1
        self._homes: OrderedDict[int, Process] = OrderedDict()
        self._silent: dict[Process, str | None] = {}
        """The copies that have stopped answering, each with the route of its oldest request if it is shared."""

    @property
    def _usual_most(self) -> int:
        return 2 * self.slots + 2

    @property
    def most_requests(self) -> int:
        return 2**31

    def set_answering(self, process: Process, answering: bool) -> None:
        """A silent copy gets no requests. The route that seems to block it may not share another meanwhile."""
        if answering:
            self._silent.pop(process, None)
        elif process not in self._silent:
            self._silent[process] = next((each.job.route for each in process.requests if not process.owner), None)

    def set_shared_load(self, cores: float) -> None:
        self._width = min(max(math.ceil(cores / SHARED_LOAD), 1), self.slots)

    @property
    def shared_copies(self) -> Sequence[Process]:
        shared, wanted = [], min(self._width, len(self.members) - 1)
        for each in self.members:
            if not each.owner and each not in self._silent:
                shared.append(each)
                if len(shared) >= wanted:
                    break
        return shared

    def vacant(self, large: bool = False) -> Process | None:
        shared = self.shared_copies
        others = (each for each in self.members if each not in shared and each not in self._silent)
        free = (each for each in others if not each.owner or each.owner.state is ASLEEP)
        return min(free, key=lambda each: (bool(each.owner), len(each.requests) + each.tunnels), default=None)

    def shared(self, request: Request, last_resort: bool = False) -> Process | None:
        if request.session is not None:  # Its size cannot choose its copy, so it is not scheduled.
            if (home := self._homes.get(request.session)) and not home.retired:
                return home
            answering = [each for each in self.members if each not in self._silent] or self.members
            return min(answering, key=lambda each: (len(each.requests), each.served), default=None)
        job = request.job
        small = job.size <= RESERVE_SIZE if last_resort else job.size < SHARED_SIZE and not request.guessed
        suits = (small or request.websocket) and job.route not in self._silent.values()
        no_other_soon = self._fixed or not (self.starting or self.can_grow)
        if suits or (len(self.members) == 1 and no_other_soon):
            copies = self.shared_copies
            return copies[0] if len(copies) == 1 else min(copies, key=_load, default=None)
        return None

    def keep_session(self, session: int, process: Process) -> None:
        self._homes[session] = process
        self._homes.move_to_end(session)
        if len(self._homes) > _MAX_SESSIONS:
            self._homes.popitem(last=False)

    def assign(self, process: Process, request: Request) -> None:
        if request.session is not None:
            self.keep_session(request.session, process)
        process.requests[request] = None
        process.served += 1
        if process.served >= self._max_requests:
            self.retire(process)

    def _offer(self, process: Process) -> None:
        pass
