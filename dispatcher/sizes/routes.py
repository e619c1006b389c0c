"""The routes that have been seen, in bounded memory.

A path with a name in it, such as `/blog/any-title/`, looks like any other. So each young route is also a member of
patterns such as `/blog/*/`. A pattern with many members is established: it is learned and shown in their
place. A member becomes a route of its own if it is busy or if its cost is unlike the pattern's.

Young routes and the rest are forgotten separately, so that paths which never recur cannot push out those that do.
"""

import heapq
import math
import re
import sys
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sizewise.dispatcher.sizes.mean import Mean
from sizewise.dispatcher.sizes.predictor import Predictor

Key = tuple[str, bytes]

_MAX_YOUNG, _MAX_GROWN = 4000, 2000
_MAX_SAMPLED = 16 * 2**20
_GROWN, _BUSY, _MANY = 8, 32, 16
"""Requests that make a route grown; or a member of an established pattern. And members that establish one."""
_SHOWN, _RECENT = 40, 256
_ID = re.compile(rb"/(?:[0-9]+|(?=[^/]*[0-9])[0-9A-Fa-f-]{8,}|(?=[^/]*[0-9][A-Za-z])[\w-]{16,})(?=[/.]|$)")
"""A path segment that is a number, a UUID or hash, or a long jumble of letters and digits."""


class Route(Predictor):
    __slots__ = (
        "bias",
        "first_members",
        "key",
        "members",
        "name",
        "outrun",
        "patterns",
        "recent",
        "requests",
        "seen",
        "work",
    )

    def __init__(self, key: Key) -> None:
        super().__init__()
        self.key, self.name = key, f"{key[0]} {key[1].decode(errors='backslashreplace')}"
        self.patterns: list[Route] = []
        """The narrowest first. A grown route has none."""
        self.members = self.seen = 0
        self.first_members: list[Route] = []
        self.bias = 0.0
        """The sum of the logarithms by which its pattern has misjudged it."""
        self.outrun: tuple[Mean | None, float] | None = None
        """The like of a request that is outrunning its estimate, and what they are taken to cost meanwhile."""
        self.requests, self.work = 0, 0.0
        self.recent: deque[tuple[float, float, float, float]] | None = None
        """The size, work, waiting and response time of each."""

    @property
    def effective_route(self) -> "Route":
        """Itself, or the established pattern that it is learned and shown as."""
        for pattern in self.patterns:
            if pattern.members >= _MANY:
                if self.known and abs(self.bias) > 0.7 * self.known + 2 * pattern.error * math.sqrt(self.known):
                    break
                return pattern
        return self

    def raise_to(self, like: Mean | None, size: float) -> None:
        if not (self.outrun and self.outrun[0] is like and self.outrun[1] > size):
            self.outrun = like, size

    def record(self, size: float, work: float, waiting: float, response: float) -> None:
        self.requests += 1
        self.work += work
        if self.recent is None:
            self.recent = deque(maxlen=_RECENT)
        self.recent.append((size, work, waiting, response))


class Routes:
    def __init__(self) -> None:
        self._young: OrderedDict[Key, Route] = OrderedDict()
        self._grown: OrderedDict[Key, Route] = OrderedDict()
        """In each, the least recently used first."""
        self._sampled = 0

    def find(self, method: str, target: bytes) -> Route:
        key = method, _ID.sub(b"/*", target[:256].partition(b"?")[0])
        if route := self._grown.get(key):
            self._grown.move_to_end(key)
            return route
        route = self._get(key)
        if not (route.seen or route.members):
            self._enrol(route)
        route.seen += 1
        effective = route.effective_route
        if effective is not route:
            effective.seen += 1
            self._get(effective.key)
        if route.seen >= (_GROWN if effective is route else max(_BUSY, effective.seen / 50)):
            self._promote(route)
        return route

    def _get(self, key: Key) -> Route:
        for routes in (self._grown, self._young):
            if route := routes.get(key):
                routes.move_to_end(key)
                return route
        route = self._young[key] = Route(key)
        if len(self._young) > _MAX_YOUNG:
            _forget_oldest(self._young)
        return route

    def _enrol(self, route: Route) -> None:
        method, path = route.key
        for text in dict.fromkeys(_patterns_of(path)):
            if text != path:
                route.patterns.append(pattern := self._get((method, text)))
                pattern.members += 1
                if pattern.members >= _MANY:
                    self._establish(pattern)
                    return
                pattern.first_members.append(route)

    def _establish(self, pattern: Route) -> None:
        for member in pattern.first_members:
            if member.effective_route is pattern:
                pattern.requests, member.requests = pattern.requests + member.requests, 0
                pattern.work, member.work = pattern.work + member.work, 0.0
        self._promote(pattern)

    def _promote(self, route: Route) -> None:
        route.patterns, route.first_members = [], []
        if self._young.pop(route.key, None):
            self._grown[route.key] = route
            if len(self._grown) > _MAX_GROWN:
                _forget_oldest(self._grown)

    def sampled(self) -> None:
        """A route has kept a request's features. When they grow too many, the least recently used lose theirs."""
        self._sampled += 1
        if not self._sampled % 2048:
            room = _MAX_SAMPLED
            for route in (*reversed(self._grown.values()), *reversed(self._young.values())):
                if room < 0 or (room := room - route.sampled_bytes) < 0:
                    route.forget_samples()

    def describe(self, recent: Mapping[str, float] | None = None) -> list[dict[str, Any]]:
        """Describe the routes with the most work, either of all time or in `recent`."""
        routes = [route for route in (*self._grown.values(), *self._young.values()) if route.requests]
        works = {each: each.work if recent is None else recent.get(each.name, 0.0) for each in routes}
        total = sum(works.values()) or 1.0
        return [
            _describe(each, works[each] / total) for each in heapq.nlargest(_SHOWN, works, key=works.__getitem__)
        ]


def _forget_oldest(routes: OrderedDict[Key, Route]) -> None:
    """Drop the oldest route, and free its data, since related routes may still point to it."""
    _, route = routes.popitem(last=False)
    route.patterns, route.first_members, route.recent = [], [], None
    route.forget_samples()


def _patterns_of(path: bytes) -> Iterator[bytes]:
    """The path with a * for its last name but one; for all in its middle; for its last; and for nearly all."""
    names = path.rstrip(b"/").split(b"/")
    end, last = b"/" * path.endswith(b"/"), len(names) - 1
    for first, stop in (last - 1, last), (2, last), (last, last + 1), (2 if last > 2 else 1, last + 1):
        if 0 < first < stop:
            yield b"/".join([*names[:first], *[b"*"] * (stop - first), *names[stop:]]) + end


def _describe(route: Route, share: float) -> dict[str, Any]:
    sizes, works, waits, responses = zip(
        *route.recent or [(0.0, route.work / route.requests, 0.0, 0.0)], strict=True
    )
    count = len(works)
    return {
        "method": route.key[0],
        "route": route.key[1].decode(errors="backslashreplace"),
        "requests": route.requests,
        "work_share": share,
        "typical_size": sorted(works)[count // 2],
        "predictors": route.chosen.names if route.chosen else [],
        "within_factor_2": sum(size / 2 <= work <= 2 * size for size, work in zip(sizes, works, strict=True))
        / count,
        "waiting": sum(waits) / count,
        "p99": sorted(responses)[count * 99 // 100],
    }


def name_routes(requests: Iterable[Key]) -> list[str]:
    """The route of each method and target, as it would be shown once all of them had been seen."""
    routes = Routes()
    return [
        sys.intern(route.effective_route.name)
        for route in [routes.find(method, target) for method, target in requests]
    ]
