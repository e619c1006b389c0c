"""`--slow-request`: the log says where a request is, once, when it has taken too long."""

import logging
from collections import deque
from collections.abc import Iterable
from typing import cast

from sizewise.config.units import format_time
from sizewise.http.headers import request_id_of
from sizewise.worker.pool.app_process import AppProcess
from sizewise.worker.pool.invocation import Invocation

log = logging.getLogger(__name__)

_USUAL_LIMIT = 30.0
_MOST, _PERIOD = 10, 60.0
"""Stacks, in so many seconds."""


class SlowLog:
    def __init__(self, limit: float | None) -> None:
        self._limit = limit or _USUAL_LIMIT
        self._shown_at: deque[float] = deque(maxlen=_MOST)

    def check(self, oldest_first: Iterable[Invocation], now: float) -> None:
        """A stream that has begun may last as long as it likes."""
        for each in oldest_first:
            if now < each.job.arrival + self._limit:
                return
            if not (each.responding or each.client_left):
                self.show(each, "--slow-request", now)

    def show(self, invocation: Invocation, flag: str, now: float) -> None:
        process = cast(AppProcess | None, invocation.process)
        if invocation.shown or not (process and invocation.tree):
            return
        invocation.shown, exchange = True, invocation.exchange
        if len(self._shown_at) < _MOST or now > self._shown_at[0] + _PERIOD:
            self._shown_at.append(now)
            took, cpu = format_time(now - invocation.job.arrival), format_time(invocation.service(now))
            facts = (
                exchange.path,
                request_id_of(exchange),
                took,
                cpu,
                flag,
                invocation.state.name.lower(),
                invocation.tree.pid,
            )
            log.warning("slow request %r (id %r): %s so far, %s of CPU (%s); it is %s in process %d", *facts)
            process.show_stack(invocation)
