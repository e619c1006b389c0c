"""When a request whose upstream was lost may go to another."""

from collections.abc import Sequence

from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.core.request import STREAMING, Request, Upstream
from sizewise.dispatcher.view import WorkerView


def too_risky(request: Request, members: Sequence[WorkerView]) -> bool:
    """A job that has lost two workers may be what kills them, and must not be given the last."""
    return request.retries > 1 and len({view.name for view in request.tried}) > 1 and _able(request, members) < 2


def _able(request: Request, members: Sequence[WorkerView]) -> int:
    return sum(view.serves(request.job) for view in members)


class Retries:
    """Each request earns a fraction of a retry. The savings cover the loss of all the jobs that can be held."""

    def __init__(self, settings: DispatcherSettings) -> None:
        self.settings = settings
        self.total = 0
        self._saved = float(settings.max_jobs if settings.retry_budget else 0)
        self.requests = 0
        """Since the savings were last brought up to date."""

    def claim(self, request: Request, lost: Upstream, delivered: bool, members: Sequence[WorkerView]) -> str | None:
        """Spend a retry on the request, or say why not."""
        settings = self.settings
        if request.state is STREAMING:
            return "its response had begun"
        blamed = delivered and not lost.is_blameless(request)
        # One that has been lost before does not wait for the only worker to come back, and perhaps kill it again.
        if not _able(request, members) and ((blamed and request.retries) or not settings.queue_timeout):
            return "no other worker can take the job"
        if delivered and not request.is_repeatable(lost):
            return "the request may have run, and has no Idempotency-Key"
        if delivered:
            free = settings.retries > 0 and not blamed
        else:  # It cannot be what went wrong, but must not go round for ever.
            free = all(view.name != lost.view.name for view in request.tried)
        if not free:
            if request.retries >= settings.retries:
                return "it has had all its retries (--retries)"
            if not self.spend():
                return "too many requests are being retried (--retry-budget)"
            request.retries += 1
        self.total += free
        return None

    def spend(self) -> bool:
        """Return whether the budget had a retry left."""
        self._saved = min(self._saved + self.requests * self.settings.retry_budget, self.settings.max_jobs)
        self.requests = 0
        if self._saved < 1 or not self.settings.retries:
            return False
        self._saved, self.total = self._saved - 1, self.total + 1
        return True
