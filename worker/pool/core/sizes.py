"""Requests of one route whose sizes are alike. Estimates are noisy, so the difference between them means little."""

from sizewise.model.job import Job
from sizewise.worker.pool.core.request import RUNNING, Request
from sizewise.worker.pool.core.rules import Rules

_MAX_ROUTES = 1000


class LikeSizes:
    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._usual: dict[str, list[float]] = {}
        """Each route's unlike sizes, since the pool was last idle."""

    def round(self, job: Job, busy: bool) -> None:
        """Give like jobs one size, so that they keep their order. A slightly larger one could otherwise starve."""
        if not busy or len(self._usual) > _MAX_ROUTES:
            self._usual.clear()
        if (alike := self._rules.alike) > 1 and (size := job.size) > self._rules.tiny:
            usual = self._usual.setdefault(job.route, [])
            job.size = next((each for each in usual if each / alike < size < each * alike), size)
            if job.size not in usual:
                usual.append(size)

    def alike(self, begun: Request, new: Request, many_paused: bool) -> bool:
        """Whether the one that has begun still looks like the new one, although it may have outrun its size.

        While many requests are paused, tenants and routes do not matter: a further one would only be paused too.

        A process's first request also loads what the application loads lazily. If each such overrun were passed by
        a request in a new process, a burst of like requests would fill the pool.
        """
        rules, old, job = self._rules, begun.job, new.job
        if old.slots != job.slots or begun.unwanted or rules.alike <= 1:
            return False
        honest, same_route = old.size * rules.alike > job.size, old.route == job.route
        has_slot = begun.state is RUNNING and honest  # Another tenant's is waited for only then.
        related = same_route and (old.tenant == job.tenant or has_slot)
        if not (related or (many_paused and honest and old.priority >= job.priority)):
            return False
        slack = rules.first_overrun if begun.process and begun.process.served == 1 else rules.overrun
        return old.size < rules.alike * max(job.size, rules.tiny) and old.age <= 2 * job.size + slack
