"""Backends that answer 429 or 503: busy is not broken.

The answer may be about the backend, or about this one client. Only another backend's answer to the same request
tells which. Until that comes, the backend gets a short, provisional backoff. If the other accepts, the backoff
lasts as long as the backend asked. If all refuse, the backoffs end and the client gets the answer.
"""

import logging
from collections.abc import Iterable

from sizewise.dispatcher.core.health import UpstreamSet
from sizewise.dispatcher.core.request import Request, Upstream
from sizewise.dispatcher.core.retries import Retries
from sizewise.dispatcher.router import Router

log = logging.getLogger(__name__)

_PROVISIONAL = 0.5
"""Seconds."""


class Throttling:
    def __init__(self, router: Router, upstreams: UpstreamSet, retries: Retries) -> None:
        self._router, self._upstreams, self._retries = router, upstreams, retries
        self._provisional: set[Upstream] = set()
        self.total = 0
        """Refusals that another backend has made good."""

    def refused(self, request: Request, upstream: Upstream, until: float, now: float) -> bool:
        """Return whether the request is to go to another backend."""
        job, upstreams = request.job, self._upstreams
        job.placement = job.placement._replace(refused_by=job.placement.refused_by | {upstream.view.name})
        busy = (*request.busy_upstreams, (upstream, until))
        ejected = upstreams.ejected - self._provisional
        willing = (view for view, each in upstreams.present.items() if each not in ejected)
        if not (others := any(view.serves(job) and view.name not in job.placement.refused_by for view in willing)):
            self._end_backoffs((each for each, _ in busy), now)
        request.busy_upstreams = busy if others and self._retries.spend() else ()
        return bool(request.busy_upstreams)

    def start_provisional_backoff(self, request: Request, now: float) -> None:
        """Back off from the backend that has just refused the request.

        Other backoffs end if the request needs those backends.
        """
        (upstream, until), refused_by = request.busy_upstreams[-1], request.job.placement.refused_by
        if upstream not in self._upstreams.ejected:
            self._provisional.add(upstream)
            self._upstreams.eject_until(upstream, min(until, now + _PROVISIONAL), now)
        if all(view.name in refused_by for view in self._router.able(request.job)):
            self._end_backoffs([each for each in self._provisional if each.view.name not in refused_by], now)

    def accepted(self, request: Request, now: float) -> None:
        self.total += 1
        for upstream, until in request.busy_upstreams:
            if until > now:
                if upstream in self._provisional:
                    log.info(
                        "backend %s is busy, so it gets no requests for %.1f s", upstream.view.name, until - now
                    )
                self._provisional.discard(upstream)
                self._upstreams.eject_until(upstream, until, now)

    def _end_backoffs(self, upstreams: Iterable[Upstream], now: float) -> None:
        for upstream in upstreams:
            if upstream in self._provisional:
                self._provisional.discard(upstream)
                self._upstreams.eject_until(upstream, now, now)
