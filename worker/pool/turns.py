"""Turns out of rank, so that being passed over cannot do lasting harm.

A stopped request may hold a lock that a sleeping one wants, and nothing shows who waits for whom. And under lasting
load, a request that is only a little larger than the rest would never run. So one at a time may run beside those
that have the slots. At worst the machine is then shared as it would be without us.
"""

from collections.abc import Collection

from worker.pool.run import Run

QUANTUM = 0.01
"""Seconds. A sleep that is longer than this may be for a lock."""
_TURN = 0.02
_PATIENCE = 0.1
"""Seconds for which a request is kept waiting between turns, if no other can be waiting for it."""


class Turns:
    def __init__(self) -> None:
        self._guest: Run | None = None
        self._until = 0.0

    def guest(self, passed_over: Collection[Run], sleepers: Collection[Run], now: float) -> Run | None:
        """The one of `passed_over` that is to run all the same."""
        if self._guest in passed_over and now < self._until:
            return self._guest
        blocked_at = max((each.asleep_since for each in sleepers if each.asleep_since < now - QUANTUM), default=0.0)

        def due(run: Run) -> float:
            suspect = run.began < blocked_at
            if run.waiting_since is None:
                return now if suspect and run is self._guest else now + _PATIENCE
            return run.waiting_since + (QUANTUM if suspect else _PATIENCE)

        first = min(passed_over, key=due, default=None)
        self._guest, self._until = first if first and due(first) <= now else None, now + _TURN
        return self._guest
