"""What goes wrong in a simulated trial."""

import math
from dataclasses import dataclass
from typing import Self

from sizewise.config.units import parse_time
from sizewise.errors import UsageError, quoted


@dataclass(frozen=True, kw_only=True)
class Faults:
    patience: float = math.inf
    """Seconds after which a client leaves."""
    failing: tuple[int, ...] = ()
    failing_at: float = 0.0
    """The workers that die, by number from 0, and when."""

    @classmethod
    def parse(cls, patience: float | None, fail: str | None) -> Self:
        count, slash, time = (fail or "0/0").partition("/")
        try:
            if slash and count.isdecimal() and len(count) < 7:
                failing = tuple(range(int(count)))
                return cls(patience=patience or math.inf, failing=failing, failing_at=parse_time(time))
        except UsageError:
            pass
        raise UsageError(f"--fail takes WORKERS/TIME, such as 2/30s, not {quoted(fail)}")
