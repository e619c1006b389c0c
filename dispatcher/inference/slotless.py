"""Which routes a backend answers without its model, and so need not wait for a slot. No I/O happens here.

A route whose answers are far quicker than the backends' real work is sent past the queue, one request at a time at
first. If the backend then keeps it waiting, it did need a slot, and it takes many quick answers to undo that.
"""

import re
from collections import Counter, OrderedDict

from sizewise.http.exchange import Exchange

_QUICK, _SLOW = 0.025, 0.5
"""Seconds. A quick answer takes less than the first. Unless some take more than the second, no wait is long."""
_PENALTY, _MOST_AT_ONCE, _MAX_ROUTES, _MEMORY = 50, 8, 1000, 600.0
_PROBES = re.compile(
    rb"(?:/v1)?/(?:models(?:/[^?]*)?|health[^?]*|(?:ready|live)z?|ping|metrics|props|slots|version"
    rb"|api/(?:tags|ps|version))(?:\?|$)"
)
"""What monitors ask of llama.cpp, vLLM, SGLang, TGI and Ollama. They time out, so not even the first may wait."""


class SlotlessRoutes:
    def __init__(self) -> None:
        self._streaks: OrderedDict[str, int] = OrderedDict()
        self._under_way: Counter[str] = Counter()
        self._slow_at = -_MEMORY

    def admit(self, exchange: Exchange, longest: float, now: float) -> bool:
        """Whether it goes past the queue. `longest` is the age of the oldest request that holds a slot."""
        route = exchange.job.route
        if longest > _SLOW:
            self._slow_at = now
        if exchange.method == "OPTIONS" or (exchange.method in ("GET", "HEAD") and _PROBES.match(exchange.target)):
            return True
        streak = self._streaks.get(route, int(exchange.method == "HEAD"))
        worth_it = now < self._slow_at + _MEMORY and not exchange.declared
        return worth_it and self._under_way[route] < min(streak, _MOST_AT_ONCE)

    def sent(self, route: str) -> None:
        self._under_way[route] += 1

    def ended(self, route: str) -> None:
        self._under_way -= Counter([route])

    def learn(self, route: str, service: float, now: float) -> None:
        streak = self._streaks.pop(route, 0)
        # One slow answer among many quick ones is forgiven, unless it has plainly waited for a slot.
        forgiven = service < _SLOW and streak > 1
        self._streaks[route] = (
            min(streak + 1, _PENALTY) if service < _QUICK else streak // 2 if forgiven else -_PENALTY
        )
        if service > _SLOW:
            self._slow_at = now
        if len(self._streaks) > _MAX_ROUTES:
            self._streaks.popitem(last=False)
