"""The limit on what a process holds. When it is full, the largest waiting work makes way for smaller.

A job that is put out has waited for nothing. So in the last tenth of the room, the fuller it is, the smaller a job
must be to get in. Under lasting overload that settles at about the largest size that is still being served, and the
jobs that would be put out later are refused as they come.

A tenant that is within its guaranteed share of the room gets in whatever its job's size, and is never put out.
"""

import math
from collections.abc import Callable

from sizewise.errors import Refusal
from sizewise.http.exchange import Exchange
from sizewise.model.heap import Heap
from sizewise.model.shares import TenantQuota

_SECOND_LOOKS = 4


def _area(exchange: Exchange) -> float:
    return exchange.job.size * exchange.job.slots


def full() -> Refusal:
    return Refusal(503, "the queue is full, and this job is among the largest (--max-jobs, --max-queued-bytes)")


class AdmissionQueue:
    def __init__(
        self, max_jobs: int, max_bytes: int, can_shed: Callable[[Exchange], bool], floor: float = 0.0
    ) -> None:
        self._max_jobs, self._max_bytes, self._can_shed = max_jobs, max_bytes, can_shed
        self._inside: set[Exchange] = set()
        self._largest: Heap[Exchange] | None = None
        """Kept only from when the room fills until it is half empty, so that it costs nothing at other times."""
        self._spared: set[Exchange] = set()
        """Found in service, and so left out of `_largest`. They may be preempted, so they get another look."""
        self._looks = self._stale_in = 0
        self._headroom = max_jobs // 10
        self._areas: list[float] = []
        """Of those inside not long ago, in order."""
        self.bytes, self.floor = 0, floor
        self._places: TenantQuota | None = None
        """Like `_largest`, kept only while the room is nearly full."""

    def enter(self, exchange: Exchange) -> list[Exchange]:
        """Returns those that have been put out to make room, for the caller to refuse. Or raises `Refusal`."""
        shed = []
        left = self._max_jobs - len(self._inside)
        if left < self._headroom > 0 and _area(exchange) > self._bar(left) and not self._has_place(exchange, 1):
            raise full()
        if left <= 0 or self.bytes + exchange.held_bytes > self._max_bytes:
            self._look_again()
            if not (shed := self._make_way(exchange, _area(exchange))):
                raise full()
        self._inside.add(exchange)
        self.bytes += exchange.held_bytes
        if self._places:
            self._places.change(exchange.job, 1)
        if self._largest is not None:
            self._largest.push(-_area(exchange), exchange)
        return shed

    def keep(self, exchange: Exchange) -> list[Exchange]:
        """Take back a job that could not be refused after all. Return those that are refused in its place."""
        if exchange in self._inside:
            return []
        shed = self._make_way(exchange, -math.inf)
        self._inside.add(exchange)
        self._spared.add(exchange)
        if self._places:
            self._places.change(exchange.job, 1)
        self.bytes += exchange.held_bytes
        return shed

    def leave(self, exchange: Exchange) -> None:
        if exchange in self._inside:
            self._inside.remove(exchange)
            self.bytes -= exchange.held_bytes
            if self._spared:
                self._spared.discard(exchange)
            if self._places:
                self._places.change(exchange.job, -1)
                self._places = self._places if len(self._inside) >= self._max_jobs // 2 else None
            if self._largest is not None:
                self._largest.discard(exchange)
                if len(self._inside) < self._max_jobs // 2:
                    self._largest = None

    def _has_place(self, exchange: Exchange, more: int = 0) -> bool:
        """Whether its tenant is within its share."""
        if not self._places:
            self._places = self._quota(lambda _: 1)
        return self._places.is_within_share(exchange.job, self._max_jobs, more)

    def _quota(self, amount: Callable[[Exchange], int]) -> TenantQuota:
        quota = TenantQuota(self.floor)
        for each in self._inside:
            quota.change(each.job, amount(each))
        return quota

    def _bar(self, left: int) -> float:
        self._stale_in -= 1
        if self._stale_in < 0:
            self._areas, self._stale_in = sorted(map(_area, self._inside)), self._headroom // 2
        areas = self._areas
        return max(areas[int(len(areas) * (max(left, 0) / self._headroom) ** 2)], areas[len(areas) // 2] / 4)

    def _look_again(self) -> None:
        """The more have been spared, the less often, so that an arrival pays for only a few."""
        self._looks += _SECOND_LOOKS
        if self._looks >= len(self._spared):
            if self._largest is not None:
                for each in self._spared:
                    self._largest.push(-_area(each), each)
            self._spared.clear()
            self._looks = 0

    def _make_way(self, exchange: Exchange, above: float) -> list[Exchange]:
        """Put out enough waiting jobs larger than `above` for the exchange to fit, or else none."""
        shed = []
        if (over := self.bytes + exchange.held_bytes - self._max_bytes) > 0:
            shed = self._for_bytes(exchange, over, above)
        elif len(self._inside) >= self._max_jobs:
            shed = self._for_place(exchange, above)
        for each in shed:
            self.leave(each)
        return shed

    def _for_place(self, newcomer: Exchange, above: float) -> list[Exchange]:
        owed = self._has_place(newcomer, 1)
        above = -math.inf if owed else above
        if self._largest is None:
            self._largest = Heap()
            for each in self._inside - self._spared:
                self._largest.push(-_area(each), each)
        while self._largest and -self._largest.peek()[0] > above:
            largest = self._largest.pop()
            protected = self._has_place(largest) and (owed or largest.job.tenant != newcomer.job.tenant)
            if not protected and self._can_shed(largest):
                return [largest]
            self._spared.add(largest)
        return []

    def _for_bytes(self, newcomer: Exchange, over: int, above: float) -> list[Exchange]:
        quota = self._quota(lambda each: each.held_bytes)
        quota.change(newcomer.job, newcomer.held_bytes)
        above = -math.inf if quota.is_within_share(newcomer.job, self._max_bytes) else above
        exposed = (each for each in self._inside if not quota.is_within_share(each.job, self._max_bytes))
        larger = [each for each in exposed if type(each.body) is bytes and each.body and _area(each) > above]
        shed = []
        for each in filter(self._can_shed, sorted(larger, key=_area, reverse=True)):
            shed.append(each)
            if (over := over - each.held_bytes) <= 0:
                return shed
        return []
