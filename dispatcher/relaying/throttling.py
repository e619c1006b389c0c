"""Backends that answer 429 or 503: busy is not broken.

The answer may be about the backend, or about this one client. Only another backend's answer to the same request
tells which. Until that comes the backend rests briefly. If the other accepts, it rests for as long as it asked; if
all refuse, nobody rests and the client gets the answer.
"""

import logging
import time
from email.utils import parsedate_to_datetime

from sizewise.dispatcher.relaying.flight import Flight, Upstream
from sizewise.dispatcher.relaying.health import Roster
from sizewise.dispatcher.relaying.retries import Retries
from sizewise.dispatcher.router import Router
from sizewise.http.exchange import HeaderList

log = logging.getLogger(__name__)

BUSY = 429, 503
_IN_DOUBT, _UNSTATED, _LONGEST = 0.5, 1.0, 30.0
"""Seconds of rest."""


def retry_after(headers: HeaderList) -> float:
    text = next((value for name, value in headers if name.lower() == b"retry-after"), b"").decode("latin-1")
    try:
        seconds = float(text) if text[:1].isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    except (ValueError, OverflowError):
        return _UNSTATED
    return min(max(seconds, 0.0), _LONGEST)


class Throttling:
    def __init__(self, router: Router, roster: Roster, retries: Retries) -> None:
        self._router, self._roster, self._retries = router, roster, retries
        self._in_doubt: set[Upstream] = set()
        self.total = 0
        """Refusals that another backend has made good."""

    def refused(self, flight: Flight, upstream: Upstream, headers: HeaderList) -> bool:
        """Returns whether the flight is to go back to its place in the queue."""
        job, roster = flight.job, self._roster
        job.placement = job.placement._replace(refused_by=job.placement.refused_by | {upstream.view.name})
        flight.rested += ((upstream, time.monotonic() + retry_after(headers)),)
        willing = (
            view for view, each in roster.present.items() if each not in roster.aside or each in self._in_doubt
        )
        if not any(view.serves(job) and view.name not in job.placement.refused_by for view in willing):
            rested, flight.rested = flight.rested, ()
            self._end_backoff([each for each, _ in rested])
            return False
        if not self._retries.spend():
            flight.rested = ()
            return False
        return True

    def doubt(self, flight: Flight) -> None:
        """The flight has left the backend that refused it. Whichever others it needs stop resting on mere doubt."""
        upstream, until = flight.rested[-1]
        if upstream not in self._roster.aside:
            self._in_doubt.add(upstream)
            self._roster.rest(upstream, min(max(until - time.monotonic(), 0.0), _IN_DOUBT))
        if all(view.name in flight.job.placement.refused_by for view in self._router.able(flight.job)):
            self._end_backoff(
                [each for each in self._in_doubt if each.view.name not in flight.job.placement.refused_by]
            )

    def accepted(self, flight: Flight) -> None:
        self.total += 1
        for upstream, until in flight.rested:
            if (left := until - time.monotonic()) > 0:
                if upstream in self._in_doubt:
                    log.info("backend %s is busy, so it gets no requests for %.1f s", upstream.view.name, left)
                self._in_doubt.discard(upstream)
                self._roster.rest(upstream, left)

    def _end_backoff(self, upstreams: list[Upstream]) -> None:
        for upstream in upstreams:
            if upstream in self._in_doubt:
                self._in_doubt.discard(upstream)
                self._roster.rest(upstream, 0.0)
