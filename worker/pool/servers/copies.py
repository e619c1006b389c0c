"""Which copy of a server gets a request.

Requests that are known to be small share the first copy, which is never stopped; if that is busy, the first few.
Any other request leads a copy of its own, and is preempted with it. A lead that sleeps gives its copy up to the
next request that finds none free, and stays there as a rider. So waiting costs no process, whatever waits.
"""

import math
from abc import ABC

from sizewise.config.settings import WorkerSettings
from sizewise.errors import Refusal
from sizewise.http.exchange import Exchange
from sizewise.http.headers import request_head
from worker.pool.run import Run
from worker.pool.servers.calls import Copy, CopyCall
from worker.pool.spawner import Spawner
from worker.pool.standing import Pool

_LITTLE = 0.01
"""Seconds of CPU time. A request that needs less holds the others up too briefly to be worth a copy."""
_FULL = 0.6
"""The share of a core above which shared copies are joined by another."""


class Copies(Pool[Copy], ABC):
    def __init__(self, settings: WorkerSettings, spawner: Spawner) -> None:
        super().__init__(settings, spawner)
        self.most, self.limit = settings.processes or 2 * settings.slots + 2, 2**31
        self._width, self._tended = 1, 0.0

    def head_for(self, exchange: Exchange, copy: Copy) -> bytes:
        return request_head(exchange, exchange.target, copy.origin.host)

    @property
    def _shared(self) -> list[Copy]:
        return [copy for copy in self.members if not copy.lead][: min(self._width, max(len(self.members) - 1, 1))]

    @property
    def _for_leads(self) -> list[Copy]:
        shared = self._shared
        return [copy for copy in self.members if copy not in shared and (not copy.lead or copy.lead.is_waiting)]

    @property
    def _alone(self) -> bool:
        """Whether there is one copy, and no prospect of another."""
        return len(self.members) == 1 and not self.growing and not self.can_grow

    @property
    def ready(self) -> bool:
        return bool(self._for_leads) or self._alone

    def carry(self, run: Run, stranger: bool = False) -> bool:
        exchange = run.exchange
        little = run.job.size < _LITTLE and not exchange.guessed
        if not (shared := self._shared) or not (little or stranger or exchange.websocket or self._alone):
            return False
        copy = min(shared, key=lambda each: len(each.runs))
        if stranger and not (little or self._alone) and any(each.kind == run.kind for each in copy.runs):
            return False
        run.shares = True
        exchange.announce_start()
        self._send(run, copy)
        return True

    def begin(self, run: Run) -> None:
        copies = self._for_leads or self.members
        copy = min(copies, key=lambda each: (bool(each.lead), len(each.runs) + each.tunnels))
        if copy.lead:
            self.unseat(copy.lead.run)
        copy.lead = self._send(run, copy)
        if self._alone:
            copy.lead = None
            self.unseat(run)

    def _send(self, run: Run, copy: Copy) -> CopyCall:
        self.assign(copy, run)
        call = CopyCall(run, copy, self)
        copy.origin.send(call, self.head_for(run.exchange, copy), run.exchange.body)
        return call

    def resend(self, run: Run, dead: Copy) -> None:
        """The request never reached its copy, whose end we had not noticed yet."""
        self.lost(dead)
        dead.family.kill()
        if not self.members:
            run.fail(Refusal(502, "the application's process crashed"))
            run.end()
            return
        if not run.shares:
            self.unseat(run)
        self._send(run, (self._shared or self.members)[0])

    def tend(self, now: float) -> None:
        super().tend(now)
        shared, cores = self._shared, 0.0
        for copy in self.members:
            before, copy.tended_cpu = copy.tended_cpu, copy.family.cpu()
            cores += (copy.tended_cpu - before) / (now - self._tended) if copy in shared else 0.0
            if int(now) != int(self._tended):
                copy.origin.close_idle()
                if copy.idle_since > now - 1:
                    copy.family.census(now)
        self._width, self._tended = min(max(math.ceil(cores / _FULL), 1), self.settings.slots), now
