"""Requests that are not started, since their clients are expected to leave before they could finish.

Work that has begun cannot be taken back. But a learned deadline is only a guess, and too weak a reason to refuse
anybody outside a lasting overload. So such a request waits in the dispatcher, and one that is still queued at its
worker is recalled. It goes on if the work ahead of it clears in time, or if its client proves more patient.
"""

import asyncio
import time
from collections.abc import Callable, Mapping

from sizewise.dispatcher.overload import OverloadControl
from sizewise.dispatcher.relaying.flight import Flight
from sizewise.dispatcher.router import Router
from sizewise.model.job import Job

_PERIOD = 0.05


class Deferrals:
    def __init__(
        self,
        control: OverloadControl,
        router: Router,
        flights: Mapping[Job, Flight],
        send: Callable[[Flight], None],
    ) -> None:
        self._control, self._router, self._flights, self._send = control, router, flights, send
        self.waiting: set[Flight] = set()
        self._watching = False

    def add(self, flight: Flight) -> None:
        self.waiting.add(flight)
        self.watch()

    def watch(self) -> None:
        """For as long as there are requests, and some client's patience is known."""
        if not self._watching:
            self._watching = True
            asyncio.get_running_loop().call_later(max(_PERIOD, 1e-4 * len(self._flights)), self._review)

    def _review(self) -> None:
        control, now, self._watching = self._control, time.monotonic(), False
        for flight in list(self._flights.values()) if control.capacity else ():
            job, upstream = flight.job, flight.upstream
            if flight in self.waiting:
                if control.may_start(job, now):
                    self.waiting.remove(flight)
                    self._send(flight)
            elif not flight.recalled and not flight.exchange.started and control.is_too_late(job, now):
                if job in self._router.held.items:
                    self._router.held.discard(job)
                    self.waiting.add(flight)
                elif upstream and upstream.recalls:
                    flight.recalled = flight.recalling = True
                    upstream.shed(flight)
        if self.waiting or (self._flights and control.patience.routes):
            self.watch()
