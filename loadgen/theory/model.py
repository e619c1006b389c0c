"""What a formula takes, and what it gives."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from sizewise.loadgen.theory.atoms import Array, Atoms, atoms_of
from sizewise.loadgen.workloads.workload import JobClass
from sizewise.model.distributions import Distribution, Erlang

Kind = Literal["exact", "approximation", "limit", "upper bound", "unstable"]


@dataclass(frozen=True)
class Prediction:
    formula: str
    kind: Kind
    mean: float | None
    """None if the queue is unstable."""
    mean_service: float | None = None
    mean_slowdown: float | None = None
    details: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Queue:
    """Poisson arrivals, and slots of one speed that serve them."""

    classes: tuple[JobClass, ...]
    rate: float
    speed: float
    slots: int = 1

    @cached_property
    def sizes(self) -> Atoms:
        return Atoms.mix((each.share, atoms_of(each.sizes)) for each in self.classes)

    @cached_property
    def service(self) -> Atoms:
        return self.sizes.scaled(1 / self.speed)

    @cached_property
    def pooled(self) -> Atoms:
        """The time that a job would take if all the slots could work on it."""
        areas = Atoms.mix((each.share, atoms_of(each.sizes).scaled(each.slots)) for each in self.classes)
        return areas.scaled(1 / (self.speed * self.slots))

    @property
    def mean_service(self) -> float:
        return sum(each.share * each.sizes.mean for each in self.classes) / self.speed

    @property
    def load(self) -> float:
        return self.rate * self.pooled.expect(self.pooled.x)

    def averaged(self, formula: str, kind: Kind, response: Array) -> Prediction:
        """From the mean response time of each size."""
        service = self.service
        return Prediction(
            formula, kind, service.expect(response), self.mean_service, service.mean_slowdown(response)
        )


def is_exponential(sizes: Distribution) -> bool:
    return isinstance(sizes, Erlang) and sizes.k == 1
