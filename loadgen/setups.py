"""A setup: a dispatch policy and a scheduler, written POLICY/SCHEDULER."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from dispatcher.policies import make_policy
from sizewise.config.settings import DEFAULT_POLICY, DEFAULT_SCHEDULER
from sizewise.errors import UsageError, quoted
from worker.schedulers import make_scheduler


@dataclass(frozen=True)
class Setup:
    name: str
    """As the user wrote it."""
    policy: str
    scheduler: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """Also checks that both specs can be built."""
        policy, slash, scheduler = text.partition("/")
        if text == "default":
            policy, scheduler = DEFAULT_POLICY, DEFAULT_SCHEDULER
        elif not slash:
            raise UsageError(f"a setup is POLICY/SCHEDULER, such as jsq/ps, or default; not {quoted(text)}")
        make_policy(policy)
        make_scheduler(scheduler)
        return cls(text, policy, scheduler)

    def check_serves(self, widest: int) -> None:
        """Refuse a workload whose jobs need up to `widest` slots, if the scheduler cannot serve it."""
        if widest > 1 and not make_scheduler(self.scheduler).wide:
            raise UsageError(f"{self.scheduler} cannot serve jobs that need several slots; try server-filling")


def parse_setups(texts: Sequence[str]) -> list[Setup]:
    """With none named, the default alone."""
    return [Setup.parse(text) for text in texts or ["default"]]
