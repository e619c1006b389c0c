"""A dispatcher's metrics, and its record of the latest jobs."""

import time
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any, Protocol

from prometheus_client import Metric

from sizewise.dispatcher.configuration import policy_of
from sizewise.dispatcher.monitoring.log_file import LogFile
from sizewise.dispatcher.monitoring.status import Finished, describe_recent, describe_sizes, describe_workers
from sizewise.dispatcher.monitoring.usage import Demand, WorkAccounts
from sizewise.dispatcher.policies.guardrails import Guardrails
from sizewise.dispatcher.relay import Relay
from sizewise.dispatcher.upstreams.discovery import Discovery
from sizewise.http.admin import Observed
from sizewise.http.front import Front
from sizewise.http.listing import listed
from sizewise.http.response import HttpExchange
from sizewise.model.job import Job
from sizewise.runtime.metrics import Buckets, counter, gauge, histogram
from sizewise.runtime.output import STDERR

_OUTCOMES = "ok", "application_error", "invalid", "shed", "no_worker", "worker_lost", "timeout", "cancelled"
_MESSAGES = "Report", "Empty", "Join", "Probe", "QueueLength", "Subscribe", "Place", "Heartbeat"
_CLASSES = "under_10ms", "10ms_to_100ms", "100ms_to_1s", "over_1s"
_CLASS_BOUNDS = 0.01 - 1e-9, 0.1 - 1e-9, 1.0 - 1e-9
_BUSY, _MAX_LABELS = 20, 50
_SLOWDOWNS = 1.05, 1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0, 25.0, 100.0, 1000.0
_ERRORS = 0.01, 0.1, 0.25, 0.5, 0.8, 0.95, 1.05, 1.25, 2.0, 4.0, 10.0, 100.0


class LocalWorker(Observed, Protocol):
    def holding(self) -> list[tuple[Job, float]]: ...

    def demand(self) -> float: ...


class _SizeClass:
    def __init__(self) -> None:
        self.response, self.queue, self.service = Buckets(), Buckets(), Buckets()
        self.slowdown = Buckets(_SLOWDOWNS)
        self.uncounted: list[tuple[float, float, float, float, float]] = []
        """The response time, waiting, service, size and true size of each. Counting many at once is far cheaper."""

    def count(self, errors: Buckets) -> None:
        jobs, self.uncounted = self.uncounted, []
        for buckets, values in zip(
            (self.response, self.queue, self.service), zip(*jobs, strict=True), strict=False
        ):
            buckets.observe_all(values)
        self.slowdown.observe_all([took / max(took - wait, served) for took, wait, served, _, work in jobs if work])
        errors.observe_all([work / size for _, _, _, size, work in jobs if work and size])


class Telemetry:
    def __init__(
        self,
        relay: Relay,
        discovery: Discovery,
        front: Front,
        logs: dict[str, LogFile],
        worker: LocalWorker | None,
    ) -> None:
        self._front, self._worker = front, worker
        self._relay, self._discovery, self._logs = relay, discovery, logs
        self._outcomes = dict.fromkeys(_OUTCOMES, 0)
        self._classes = [_SizeClass() for _ in _CLASSES]
        self._errors = Buckets(_ERRORS)
        self._labelled: set[str] = set()
        self._clients: deque[tuple[str, str]] = deque(maxlen=10_000)
        self._recent: deque[Finished] = deque(maxlen=2000)
        self._advanced = now = time.monotonic()
        self._by_route, self._by_tenant, self._demand = WorkAccounts(now), WorkAccounts(now), Demand(now)
        self._held = {"route": WorkAccounts(now), "tenant": WorkAccounts(now)}
        """The time for which requests have been in the application, waiting for I/O included."""

    def observe(self, exchange: HttpExchange) -> None:
        """Called once for each request, when it is over."""
        job, work = exchange.job, exchange.measured
        response = (now := time.monotonic()) - job.arrival
        if now > self._advanced + 1:
            self._advance(now)
        if spent := exchange.service if work is None else work:
            self._by_route.add(job.route, spent)
            self._by_tenant.add(job.tenant, spent)
        if spent and (held := response - exchange.queue) > 0:
            self._held["route"].add(job.route, held)
            self._held["tenant"].add(job.tenant, held)
        self._outcomes[exchange.outcome] += 1
        self._clients.append((job.tenant, exchange.client))
        if work is not None:
            times = self._classes[bisect_right(_CLASS_BOUNDS, work)]
            times.uncounted.append((response, exchange.queue, exchange.service, job.size, work))
            if len(times.uncounted) >= 256:
                times.count(self._errors)
            self._relay.admission.estimator.record(exchange, work, response)
            self._recent.append((job.arrival, response, work, exchange.service, exchange.worker))

    def _advance(self, now: float) -> float:
        """Returns the demand, in slots."""
        self._advanced, members = now, self._relay.router.members
        for accounts in self._by_route, self._by_tenant, *self._held.values():
            accounts.advance(now)
        speed = sum(each.capacity for each in members) / sum(each.slots for each in members) if members else 1.0
        demand = self._demand.rate(self._relay.admission.offered, now) / speed
        return max(demand, self._worker.demand()) if self._worker else demand

    def requests(self) -> list[dict[str, Any]]:
        """A worker in another process knows more of those that it has, on its own admin port."""
        now, requests = time.monotonic(), self._relay.requests.values()
        rows = [
            listed(each.exchange, "sent" if each.upstream else "queued", now)
            for each in requests
            if not (self._worker and each.upstream)
        ]
        return rows + (self._worker.requests() if self._worker else [])

    def status(self) -> dict[str, Any]:
        relay, now = self._relay, time.monotonic()
        demand, tenants = self._advance(now), self._by_tenant.recent()
        total = tenants.total() or 1.0
        return {
            "policy": policy_of(relay.settings),
            "size_from": relay.settings.size_from,
            "requests": self._outcomes,
            "jobs": len(relay.requests),
            "held_jobs": len(relay.balancer.queue.jobs),
            "queued_bytes": relay.admission.limits.bytes,
            "spooled_bytes": self._front.spool.bytes,
            "retries": relay.balancer.retries.total,
            "counters": self._counters(),
            **describe_recent(self._recent, relay, now),
            "workers": describe_workers(relay, self._discovery, now),
            "subset": [each.name for each in relay.router.members],
            "routes": relay.admission.estimator.routes.describe(self._by_route.recent()),
            "tenants": [{"tenant": name, "work_share": work / total} for name, work in tenants.most_common(5)],
            "held": (held := self._describe_held()),
            "scarce": self._describe_scarce(held),
            "demand_slots": demand,
            **({"worker": self._worker.status()} if self._worker else {}),
        }

    def addresses(self) -> dict[str, Any]:
        """Return the addresses of the open and latest requests' tenants. Keys may be secrets, and are left out."""
        open_ = {job.tenant: each.exchange.client for job, each in self._relay.requests.items()}
        return {"tenants": dict(self._clients) | open_}

    def _describe_held(self) -> dict[str, list[dict[str, Any]]]:
        """The routes and the tenants that have lately held processes longest, open requests included."""
        running, found = self._worker.holding() if self._worker else [], {}
        for kind, accounts in self._held.items():
            seconds: Counter[str] = accounts.recent()
            for job, held in running:
                seconds.update({getattr(job, kind): held})
            found[f"{kind}s"] = [{kind: name, "seconds": each} for name, each in seconds.most_common(5)]
        return found

    def _describe_scarce(self, held: dict[str, list[dict[str, Any]]]) -> dict[str, str | None]:
        """Processes or CPU time, with the route and the tenant that have lately taken most of it."""
        work = {"route": self._by_route.recent(), "tenant": self._by_tenant.recent()}
        mostly_waiting = sum(each["seconds"] for each in held["routes"]) > 2 * work["route"].total()
        if self._worker and (self._worker.demand() or mostly_waiting):
            longest = {kind: next((each[kind] for each in held[f"{kind}s"]), None) for kind in work}
            return {"resource": "processes"} | longest
        return {"resource": "cpu"} | {kind: max(by, key=by.__getitem__, default=None) for kind, by in work.items()}

    def overview(self) -> dict[str, Any]:
        """The little that `sizewise watch` needs of the status. It costs far less."""
        relay, now = self._relay, time.monotonic()
        return {
            "name": self._front.address,
            "clock": now,
            "offered_work": relay.admission.offered,
            "requests": self._outcomes,
            "jobs": len(relay.requests),
            "messages": relay.messages.total(),
            "counters": self._counters(),
            "sizes": describe_sizes(self._recent, now),
            "workers": describe_workers(relay, self._discovery, now),
            **({"worker": self._worker.status()} if self._worker else {}),
        }

    def _counters(self) -> dict[str, int]:
        router = self._relay.router
        return {
            **dict.fromkeys(("guardrail_overrides", "iqueue_joins", "iqueue_hits", "iqueue_misses"), 0),
            **router.policy.counters(),
            "resets_accepted": router.resets_accepted,
            "resets_ignored": router.resets_ignored,
            "iqueue_length": router.policy.queue_length,
        }

    def collect(self) -> Iterator[Metric]:
        relay, counters = self._relay, self._counters()
        for each in self._classes:
            each.count(self._errors)
        yield counter("requests", "Requests that have ended.", self._outcomes, "outcome")
        for name, unit, text in (
            ("response", "seconds", "From a request's arrival to the end of its response."),
            ("queue", "seconds", "Time spent waiting, in the dispatcher and at the worker."),
            ("service", "seconds", "Time spent in service."),
            ("slowdown", "ratio", "Response time over what it would be with no queueing."),
        ):
            series = {label: getattr(each, name) for label, each in zip(_CLASSES, self._classes, strict=True)}
            yield histogram(f"{name}_{unit}", text, series, "size_class")
        yield histogram("size_estimate_ratio", "A job's measured size over its assumed one.", self._errors)
        yield gauge("jobs", "Requests accepted and not yet answered.", len(relay.requests))
        yield gauge("held_jobs", "Those of them that wait in the dispatcher.", len(relay.balancer.queue.jobs))
        yield gauge("queued_bytes", "The size of their heads and bodies in memory.", relay.admission.limits.bytes)
        yield gauge("spooled_bytes", "The size of the bodies that are held in files.", self._front.spool.bytes)
        dropped = {"access": 0, "error": STDERR.dropped} | {
            name: log.output.dropped for name, log in self._logs.items()
        }
        yield counter("dropped_log_lines", "Lines that a log could not take.", dropped, "log")
        yield from self._worker.collect() if self._worker else ()
        kinds = {kind.lower(): relay.messages[kind] for kind in _MESSAGES}
        yield counter("link_messages", "Messages to and from workers, apart from a job's own.", kinds, "kind")
        yield gauge("subset_workers", "The workers or backends that it chooses among.", len(relay.router.members))
        yield counter("retries", "Jobs sent again after their worker was lost.", relay.balancer.retries.total)
        yield counter(
            "throttled",
            "Requests that one backend was too busy for, and another took.",
            relay.balancer.throttling.total,
        )

        workers = describe_workers(relay, self._discovery, time.monotonic())
        up = {worker["name"]: float(worker["state"] == "up") for worker in workers}
        yield gauge("upstream_up", "Whether the worker or backend is given jobs.", up, "worker")
        resting = {worker["name"]: float(worker["state"] == "aside") for worker in workers}
        yield gauge(
            "upstream_resting", "Whether it is set aside, for being busy or for failing.", resting, "worker"
        )
        for name, key, text in (
            ("jobs", "jobs", "Its jobs, as this dispatcher believes."),
            ("remaining_work_seconds", "work", "The work that those have left, at speed 1."),
        ):
            yield gauge(f"upstream_{name}", text, {worker["name"]: worker[key] for worker in workers}, "worker")

        demand = self._advance(time.monotonic())
        yield gauge(
            "demand_slots", "The work that has arrived each second of the last minute, refused or not.", demand
        )
        yield counter(
            "route_work_seconds", "The work that its requests have had.", self._by_route.totals(), "route"
        )
        yield counter(
            "tenant_work_seconds", "The work that its requests have had.", self._by_tenant.totals(), "tenant"
        )
        for kind, accounts in self._held.items():
            yield counter(
                f"{kind}_held_seconds", "Time in the application, waits included.", accounts.totals(), kind
            )
        yield from self._routes()

        resets = {result: counters[f"resets_{result}"] for result in ("accepted", "ignored")}
        yield counter("guardrail_resets", "Workers' reports of being empty.", resets, "result")
        spread = policy.spread if isinstance(policy := relay.router.policy, Guardrails) else 0.0
        yield gauge(
            "guardrail_spread_ratio", "The widest gap between two counters of a rank, over its bound.", spread
        )
        yield counter("policy_events", "The policy's own running totals.", dict(policy.counters()), "name")
        yield gauge("iqueue_length", "Entries in the I-queue.", counters["iqueue_length"])
        for name, text in (
            ("guardrail_overrides", "Jobs for which Guardrails ruled a worker out."),
            ("iqueue_joins", "Times that a worker joined the I-queue."),
            ("iqueue_hits", "Jobs that went to a worker from the I-queue."),
            ("iqueue_misses", "Jobs that went to a random worker instead."),
        ):
            yield counter(name, text, counters[name])

    def _routes(self) -> Iterator[Metric]:
        """Clients choose the paths, so only the first few that have been busy ever become labels."""
        described = self._relay.admission.estimator.routes.describe(self._by_route.recent())
        rows = {f"{row['method']} {row['route']}": row for row in described}
        busy = [name for name, row in rows.items() if row["requests"] >= _BUSY and name not in self._labelled]
        self._labelled.update(busy[: _MAX_LABELS - len(self._labelled)])
        for name, key, text in (
            ("work_ratio", "work_share", "The route's share of the work of the last five minutes."),
            (
                "good_estimates_ratio",
                "within_factor_2",
                "Its latest sizes that were within a factor of 2.",
            ),
        ):
            yield gauge(
                f"route_{name}", text, {route: rows[route][key] for route in self._labelled & rows.keys()}, "route"
            )
