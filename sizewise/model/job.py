"""The job: one request, as policies and schedulers see it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from sizewise.model.request import BLANK, Request

TINY = 1e-9
"""Seconds. Sizes below this count as this wherever a logarithm or a ratio is taken."""
FLOOD = "flood"
"""The tenant of a workload's closed-loop clients."""


class Placement(NamedTuple):
    """Where a job may go, and where it would rather. Workers are given by name."""

    model: str | None = None
    """One that backends list; or "" for any other, which those that list none serve."""
    refused_by: frozenset[str] = frozenset()
    favourite: str | None = None


ANYWHERE = Placement()


@dataclass(slots=True, eq=False)
class Job:
    id: int
    size: float
    """Declared or estimated seconds on a worker of speed 1."""
    arrival: float = 0.0
    value: float = 1.0
    slots: int = 1
    work: float = math.inf
    """The true size, for whatever runs the job; infinite if only running it will tell. No policy reads it."""
    age: float = 0.0
    """The service that the job has had, in the unit of its size."""
    request: Request = BLANK
    placement: Placement = ANYWHERE
    saving: float = 0.0
    """What it would cost, beyond its size, anywhere but at its favourite."""
    route: str = ""
    """Its method and path as the dispatcher has learned to group them, such as `GET /blog/*/`."""
    tenant: str = ""
    weight: float = 1.0
    """Whose it is, and that tenant's `--tenant-weight`."""
    priority: float = 1.0
    """Its `--priority`. It is ordered as if its size were divided by this."""
    waited: float = 0.0
    """Under `max-wait`, for how long it had been kept from running when it last left the scheduler."""

    def __lt__(self, other: "Job") -> bool:
        """The last resort between jobs of one rank that arrived at one time."""
        return (self.id, id(self)) < (other.id, id(other))


def rank_width(load: float) -> float:
    """The factor c between neighbouring size ranks (Grosof, Scully and Harchol-Balter 2019, section 2)."""
    return 1 + 1 / (1 + math.log(1 / (1 - min(load, 0.999))))


def size_rank(size: float, c: float) -> int:
    """⌊log_c size⌋."""
    return math.floor(math.log(size if size > TINY else TINY, c))
