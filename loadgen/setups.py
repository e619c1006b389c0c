"""A setup: a dispatch policy and a scheduler, written POLICY/SCHEDULER."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from sizewise.config.settings import DEFAULT_POLICY, DEFAULT_SCHEDULER
from sizewise.config.spec import Spec, takes
from sizewise.dispatcher.policies import GUARDED, Policy, make_policy
from sizewise.errors import UsageError, quoted
from sizewise.model.traffic_profile import Traffic
from sizewise.worker.schedulers import SCHEDULERS, Scheduler, make_scheduler

Given: TypeAlias = "Setup | str | type[Policy] | type[Scheduler] | tuple[str | type[Policy], str | type[Scheduler]]"
"""A setup as the Python API takes it. A class alone goes with the default for the other half."""


@dataclass(frozen=True)
class Setup:
    name: str
    """As the user wrote it."""
    policy: str
    scheduler: str
    own_policy: type | None = None
    own_scheduler: type | None = None
    """The user's classes that the specs name. They travel with the setup to other processes."""

    @classmethod
    def parse(cls, given: Given) -> "Setup":
        """Also checks that both specs can be built."""
        if isinstance(given, Setup):
            return given
        policy, scheduler = _halves(given)
        name = given if isinstance(given, str) else f"{_name(policy)}/{_name(scheduler)}"
        own_policy, own_scheduler = _own(policy, "policy", Policy), _own(scheduler, "scheduler", Scheduler)
        setup = cls(name, _name(policy), _name(scheduler), own_policy, own_scheduler)
        setup.make_policy()
        setup.make_scheduler()
        return setup

    def make_policy(self, traffic: Traffic | None = None) -> Policy:
        return make_policy(self.policy, traffic, self.own_policy)

    def make_scheduler(self, traffic: Traffic | None = None) -> Scheduler:
        return make_scheduler(self.scheduler, traffic, self.own_scheduler)

    def check_serves(self, widest: int) -> None:
        """Refuse a workload whose jobs need up to `widest` slots, if the scheduler cannot serve it."""
        if widest > 1 and not self.make_scheduler().wide:
            raise UsageError(f"{self.scheduler} cannot serve jobs that need several slots; try server-filling")


def setup(
    policy: str | type[Policy] = DEFAULT_POLICY,
    scheduler: str | type[Scheduler] = DEFAULT_SCHEDULER,
    *,
    label: str | None = None,
    guarded: bool = False,
    **parameters: object,
) -> Setup:
    """A setup with parameters, and a label for tables and legends: `setup(PowerD, "srpt", d=3, label="Best of 3")`.

    A parameter goes to the scheduler if that takes it, and else to the policy. `guarded` adds Guardrails.
    """
    own = _own(policy, "policy", Policy), _own(scheduler, "scheduler", Scheduler)
    specs = [GUARDED * guarded + _name(policy), _name(scheduler)]
    scheduler_class = Spec.parse(specs[1]).lookup("scheduler", SCHEDULERS, Scheduler, own[1])
    for name, value in parameters.items():
        half = int(name == "max_wait" or takes(scheduler_class, name))
        specs[half] += f"{',' if Spec.parse(specs[half]).parameters else ':'}{name.replace('_', '-')}={value}"
    made = Setup(label or "/".join(specs), specs[0], specs[1], *own)
    made.make_policy()
    made.make_scheduler()
    return made


def parse_setups(given: Sequence[Given]) -> list[Setup]:
    """With none named, the default alone."""
    return [Setup.parse(each) for each in given or ["default"]]


def _halves(given: object) -> tuple[str | type, str | type]:
    match given:
        case "default":
            return DEFAULT_POLICY, DEFAULT_SCHEDULER
        case str() if "/" in given:
            policy, _, scheduler = given.partition("/")
            return policy, scheduler
        case type():
            return (DEFAULT_POLICY, given) if issubclass(given, Scheduler) else (given, DEFAULT_SCHEDULER)
        case (str() | type() as first, str() | type() as second):
            return first, second
    raise UsageError(f"a setup is POLICY/SCHEDULER, such as jsq/ps, or default; not {quoted(given)}")


def _name(half: str | type) -> str:
    return half if isinstance(half, str) else half.__name__


def _own(half: str | type, what: str, base: type) -> type | None:
    if isinstance(half, type):
        return half
    spec = Spec.parse(half.removeprefix(GUARDED))
    return spec.lookup(what, {}, base) if ":" in spec.name else None
