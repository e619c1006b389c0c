"""`--route-limit`: so many requests of one pattern may go on to the pool, and the others wait their turn."""

from collections import OrderedDict
from collections.abc import Sequence

from sizewise.worker.pool.core.request import Request


class RouteLimits:
    def __init__(self, limits: Sequence[int]) -> None:
        self._free = list(limits)
        self._waiting = [OrderedDict[Request, None]() for _ in limits]
        self._rule_of: dict[Request, int] = {}

    def admits(self, request: Request, rule: int) -> bool:
        """If not, a later `ended` gives it."""
        self._rule_of[request] = rule
        if not self._free[rule]:
            self._waiting[rule][request] = None
            return False
        self._free[rule] -= 1
        return True

    def holds(self, request: Request) -> bool:
        return request in self._rule_of and request in self._waiting[self._rule_of[request]]

    def ended(self, request: Request) -> Request | None:
        """Gives the request that takes its place."""
        if (rule := self._rule_of.pop(request, None)) is None:
            return None
        if request in (waiting := self._waiting[rule]):
            del waiting[request]
        elif waiting:
            return waiting.popitem(last=False)[0]
        else:
            self._free[rule] += 1
        return None
