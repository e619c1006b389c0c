"""What a dispatcher's settings choose, checked and built. Nothing starts here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

from sizewise.config.backends import BackendSettings
from sizewise.config.settings import DEFAULT_POLICY, DEFAULT_QUEUE_POLICY, DispatcherSettings
from sizewise.config.spec import Spec
from sizewise.dispatcher.inference.affinity import Affinity
from sizewise.dispatcher.inference.models import Catalogue
from sizewise.dispatcher.policies import Policy, make_policy
from sizewise.dispatcher.sizes.estimates import Estimator, make_estimator
from sizewise.dispatcher.upstreams.discovery import Targets
from sizewise.errors import UsageError, quoted
from sizewise.http.classifier import Classifier
from sizewise.http.proxies import Proxies
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic

RELOADABLE = frozenset(
    "worker backend backend_slots backend_host health_path affinity policy size_from timeout queue_timeout retries "
    "retry_budget secret_file upstream_ca tenant tenant_weight priority show_tenants job_headers_from "
    "queue_scheduler subset".split()
)


def policy_of(settings: DispatcherSettings) -> str:
    if settings.policy is not None:
        return settings.policy
    return (DEFAULT_QUEUE_POLICY if has_slots(settings) else "jsq") if settings.backend else DEFAULT_POLICY


def has_slots(settings: DispatcherSettings) -> bool:
    return any(settings.backend_slots or BackendSettings.parse(text).slots for text in settings.backend)


def _queue_order(settings: DispatcherSettings, traffic: Traffic) -> Callable[[Job], float] | None:
    if settings.queue_scheduler is None:
        return None
    if not has_slots(settings):
        raise UsageError("a dispatcher's --scheduler orders the queue for backends, so it needs --backend-slots")
    if ":" not in (spec := Spec.parse(settings.queue_scheduler)).name:
        raise UsageError("a dispatcher's --scheduler takes MODULE:CLASS; the built-in orders are --policy queue-*")
    if not callable(
        rank := getattr(spec.build(spec.lookup("scheduler", {}, object), traffic=traffic), "rank", None)
    ):
        raise UsageError(f"scheduler {quoted(spec.name)} has no rank method, so it cannot order a queue")
    return cast(Callable[[Job], float], rank)


@dataclass(frozen=True)
class Choices:
    policy: Policy
    estimator: Estimator
    targets: Targets
    catalogue: Catalogue | None
    affinity: Affinity | None
    queue_order: Callable[[Job], float] | None

    @classmethod
    def of(cls, settings: DispatcherSettings, traffic: Traffic) -> "Choices":
        targets = Targets.of(settings)
        policy = make_policy(policy_of(settings), traffic)
        try:
            estimator = make_estimator(settings.size_from, settings)
        except UsageError as error:
            raise UsageError(f"--size-from: {error} (an example is json:field=max_tokens)") from None
        if settings.worker and settings.backend:
            raise UsageError("give --worker or --backend, not both")
        if settings.worker and (settings.backend_slots or settings.health_path):
            raise UsageError("--backend-slots and --health-path go with --backend; workers report these themselves")
        if settings.backend and settings.subset not in (None, "all"):
            raise UsageError("--subset needs its workers' help, which a --backend cannot give")
        if settings.backend and policy.wants.idle_threshold:
            raise UsageError(
                f"{policy_of(settings)} needs its workers' help, which a --backend cannot give; try jsq"
            )
        path = settings.health_path
        if path is not None and not (
            path.startswith("/") and path.isascii() and path.isprintable() and " " not in path
        ):
            raise UsageError(f"--health-path takes a path such as /health, not {quoted(path)}")
        if not 0.01 <= settings.heartbeat_timeout <= 1e6:
            raise UsageError("--heartbeat-timeout takes from 10ms to 1e6s")
        if max(settings.max_size, settings.default_size) > 1e12:  # Well within what a link can carry.
            raise UsageError("--max-size and --default-size take at most 1e12s")
        Proxies(settings.trust_proxy)
        Classifier(settings)
        catalogue = Catalogue(targets.backends, path) if targets.backends else None
        affinity = None if settings.affinity is None else Affinity(settings.affinity)
        return cls(policy, estimator, targets, catalogue, affinity, _queue_order(settings, traffic))
