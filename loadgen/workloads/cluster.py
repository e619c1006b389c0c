"""The shape of the cluster that a workload runs on: the CLUSTER flags."""

from dataclasses import dataclass
from typing import Annotated, Literal

from cyclopts import Parameter

from sizewise.config.setting_types import Count, Probability, SubsetSize, listed, parse_positive, parsed_by
from sizewise.errors import UsageError


@Parameter(name="*", group="Cluster")
@dataclass(frozen=True, kw_only=True)
class Cluster:
    dispatchers: Count = 1
    """How many dispatchers there are. They share no state."""
    workers: Count = 1
    """How many workers there are."""
    speed: Annotated[tuple[float, ...], parsed_by(listed(parse_positive), "X")] = (1.0,)
    """Work per second of one slot. A list such as 2,1,1 gives the workers those speeds in turn."""
    slots: Count = 1
    """Jobs that a worker runs at once."""
    subset: SubsetSize | None = None
    """How many of the workers each dispatcher uses. By default only least-delay uses subsets, in large clusters."""
    task: Literal["cpu", "timer", "pool"] = "cpu"
    """Live workers burn CPU, or with timer hold a slot. pool simulates an application's processes."""
    fair_share: Probability | None = None
    """The fraction of an equal share that each tenant is guaranteed; 0 by default, or 0.5 under --task pool."""

    def __post_init__(self) -> None:
        if len(self.speed) > self.workers:
            raise UsageError(f"--speed lists {len(self.speed)} speeds, but --workers is {self.workers}")

    @property
    def speeds(self) -> list[float]:
        """Of each worker."""
        return [self.speed[i % len(self.speed)] for i in range(self.workers)]

    @property
    def capacity(self) -> float:
        """The total of speed × slots."""
        return sum(self.speeds) * self.slots
