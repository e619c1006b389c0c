"""Dispatch policies: which worker gets a job."""

from typing import Any

from sizewise.config.spec import Spec, takes
from sizewise.dispatcher.policies.base import Policy, least
from sizewise.dispatcher.policies.guardrails import Guardrails
from sizewise.dispatcher.policies.holding import Holding
from sizewise.dispatcher.view import WorkerView
from sizewise.errors import UsageError
from sizewise.model.job import Job
from sizewise.model.traffic_profile import Traffic
from sizewise.wire.messages import Subscribe

__all__ = ["POLICIES", "Job", "Policy", "Subscribe", "WorkerView", "least", "make_policy"]

POLICIES = {
    "random": f"{__name__}.classic:RandomChoice",
    "round-robin": f"{__name__}.classic:RoundRobin",
    "jsq": f"{__name__}.classic:JoinShortestQueue",
    "lwl": f"{__name__}.classic:LeastWorkLeft",
    "least-delay": f"{__name__}.least_delay:LeastDelay",
    "jiq": f"{__name__}.jiq:JoinIdleQueue",
    "sita-e": f"{__name__}.sita:SitaE",
    "fpi": f"{__name__}.fpi:FirstPolicyIteration",
    "imd": f"{__name__}.imd:ImmediateDispatch",
    "vita": f"{__name__}.vita:Vita",
    "gated-vita": f"{__name__}.vita:GatedVita",
    "c-mu": f"{__name__}.values:CMu",
    "lava": f"{__name__}.values:Lava",
    "value-fpi": f"{__name__}.value_fpi:ValueFpi",
    "queue-fcfs": f"{__name__}.holding:QueueFCFS",
    "queue-sjf": f"{__name__}.holding:QueueSJF",
    "queue-boost": f"{__name__}.holding:QueueBoost",
}
GUARDED = "guarded-"


def make_policy(text: str, traffic: Traffic | None = None, own: type | None = None) -> Policy:
    traffic = traffic or Traffic()
    whole = Spec.parse(text)
    spec = Spec(whole.name.removeprefix(GUARDED), whole.parameters)
    try:
        factory = spec.lookup("policy", POLICIES, Policy, own)
    except UsageError as error:
        unknown = ":" not in spec.name and spec.name not in POLICIES
        raise UsageError(f"{error}, or {GUARDED} before one of them" if unknown else error) from None

    if spec == whole:
        policy = _checked(spec.build(factory, traffic=traffic))
    elif issubclass(factory, Holding):
        raise UsageError(f"{spec.name} cannot be guarded: its jobs wait in the dispatcher, not at the workers")
    else:
        keys = [key for key in ("g", "c", "load", "rank", "cutoffs") if not takes(factory, key)]
        guard, spec = spec.split(whole.name, keys)
        if spec.name == "least-delay":  # It balances small jobs well by itself, and gains from more room.
            guard = Spec(guard.name, {"g": "2", **guard.parameters})
        policy = guard.build(
            Guardrails, inner=_checked(spec.build(factory, also=keys, traffic=traffic)), traffic=traffic
        )
    policy.learns = takes(factory, "traffic")
    return policy


def _checked(policy: Policy) -> Policy:
    """A user's own policy is told of its mistake where it makes it."""
    unchecked = policy.choose

    def choose(*arguments: Any) -> WorkerView:
        if not isinstance(chosen := unchecked(*arguments), WorkerView):
            raise UsageError(
                f"{type(policy).__name__}.choose gave {chosen!r:.60}; it must give a worker, such as workers[0]"
            )
        return chosen

    if not type(policy).__module__.startswith(__name__):
        vars(policy)["choose"] = choose
    return policy
