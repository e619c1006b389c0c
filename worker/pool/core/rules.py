"""The pool's heuristics. Each stays only because the model machine does worse without it.

`benchmarks/simulated/pool.py` takes each out in turn, on two slots, and gives this table.

| Rule            | Workload                                    | Figure                |  With | Without |
|-----------------|---------------------------------------------|-----------------------|------:|--------:|
| `tiny`          | 0.5 ms and 200 ms requests at load 0.8      | heavy mean, ms        |   367 |     398 |
| `small`         | 4 ms and 500 ms requests at load 0.86       | heavy mean, ms        | 1,430 |   1,880 |
| `least_share`   | the like, beside two busy programs          | heavy mean, ms        |   794 |     874 |
| `lane_patience` | 1.5 ms requests are most of the work        | their p99, ms         |    23 |     257 |
| `alike`         | one route with noisy estimates at load 0.9  | p99, ms               |   212 |     361 |
| `overrun`       | a burst of one route, whose costs scatter   | processes             |     3 |      10 |
| `first_overrun` | the same, and each process loads for 100 ms | processes             |     3 |      29 |
| `min_poll`      | three short queries a request               | mean, ms (fixed 4 ms) |    36 |   4,160 |
| `max_poll`      | as for `tiny`                               | heavy mean, ms        |   367 |     511 |
| `patience`      | 100 ms reports in an overload of 10 ms ones | report mean, ms       | 2,930 |  17,300 |
| `pause_slack`   | the same                                    | report mean, ms       | 2,930 |   3,240 |
| `lock_patience` | a 300 ms request holds a 3 ms one's lock    | the 3 ms mean, ms     |    41 |      61 |
| `reserve`       | a route sleeps for 10 s                     | another's p99, ms     |     6 |   6,750 |
| `leave_shared`  | 6 ms and 300 ms requests to a server        | the 6 ms mean, ms     |     7 |       9 |
| `sleep_memory`  | the same, but the small ones await a query  | heavy mean, ms        |   553 |     801 |
"""

import math
from dataclasses import dataclass, replace
from typing import Self


@dataclass(frozen=True, kw_only=True)
class Rules:
    """Times are in seconds."""

    tiny: float = 0.002
    """A request that is known to be smaller takes the fast lane."""
    small: float = 0.015
    """A request that is known to be smaller also runs without a slot, if the larger ones can be lowered for it."""
    least_share: float = 0.4
    """The share of a core that lowered requests must get. With less, the pool goes back to signals for a while."""
    lane_patience: float = 0.01
    """A tiny request that has waited this long in the lane goes to the scheduler."""
    alike: float = 2.0
    """The factor within which two requests of one route count as the same size."""
    overrun: float = 0.02
    first_overrun: float = 0.5
    """How far a request may outrun twice its size and still count as alike; and if it is its process's first."""
    min_poll: float = 0.001
    max_poll: float = 0.012
    """Between samples: right after a request was found asleep, and once none has been for a while."""
    turn: float = 0.02
    patience: float = 0.1
    lock_patience: float = 0.01
    """A passed-over request gets a `turn` after `patience`, or after `lock_patience` if it may hold a lock."""
    pause_ratio: float = 2.0
    pause_slack: float = 0.25
    """A request may be paused for `pause_ratio` times its CPU time so far, and for `pause_slack` more."""
    unwanted_patience: float = 1.0
    """The same as `patience`, for a request whose client has left. It must still finish."""
    leave_shared: bool = True
    """Whether a small request may leave the shared copies of a server, to preempt large ones."""
    sleep_memory: float = 10.0
    """For how long a route's small requests stay in the shared copies, after one was found asleep outside them."""
    reserve: bool = True
    """Whether the last processes are kept for routes that have none."""

    def for_wall_time(self) -> Self:
        """Where waiting is work, as on a GPU, nothing may run without a slot."""
        never = math.inf
        return replace(self, tiny=0.0, alike=1.0, patience=never, lock_patience=never, pause_slack=never)

    def coarsened(self, size: float) -> Self:
        """Scale the times up, so that long requests that never sleep take few steps to simulate."""
        scale = max(size / (5 * self.max_poll), 1.0)
        times = "min_poll", "max_poll", "turn", "patience", "lock_patience", "pause_slack", "unwanted_patience"
        return replace(self, **{name: getattr(self, name) * scale for name in times})
