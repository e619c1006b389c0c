"""The least concurrency at which throughput stops rising, for `--backend-slots auto` and for the pool's routes.

The limit doubles while that pays. After that it rests, and now and then tries a step up or down. Only time
at the limit is measured. Throughput is bytes of response for each second that a slot is held, times the slots. For
a server that streams tokens it is counted by the quarter second. For any other it is counted request by request,
which is quick and exact if a request's time follows its bytes; if it does not, by the quarter second too.
"""

import math
from dataclasses import dataclass, field

_STEP, _WORTH = math.sqrt(2), 0.25
"""More concurrency pays if throughput rises by more than its ratio to this power: by 19% for a doubling."""
_BUCKET, _SHORTEST, _LONGEST, _ERROR = 0.25, 1.0, 6.0, 0.04
"""A measurement lasts between these many seconds, until its relative standard error is below this."""
_STREAMING = 8
"""Pieces for each response."""
_REST, _MOST = 4.0, 1024
"""Seconds between trials; and the highest limit."""


@dataclass
class _Ratio:
    """Σx ÷ Σy, with its standard error."""

    sums: list[float] = field(default_factory=lambda: [0.0] * 5)
    count: int = 0

    def add(self, x: float, y: float) -> None:
        self.sums = [total + more for total, more in zip(self.sums, (x, y, x * x, x * y, y * y), strict=True)]
        self.count += 1

    @property
    def value(self) -> float:
        return self.sums[0] / self.sums[1] if self.sums[1] else 0.0

    @property
    def error(self) -> float:
        x, _, xx, xy, yy = self.sums
        return math.sqrt(max(xx - 2 * self.value * xy + self.value**2 * yy, 0.0)) / x if x else math.inf


class _Measurement:
    def __init__(self, slots: int, now: float) -> None:
        self._slots, self._began, self._bucket_began = slots, now, now
        self._buckets, self._requests = _Ratio(), _Ratio()
        self._in_bucket = self._pieces = self._ended = 0

    def add(self, size: int, sent: float, whole: int | None, now: float) -> float | None:
        """Returns the throughput, once that is known."""
        self._pieces, self._in_bucket = self._pieces + 1, self._in_bucket + size
        if now >= self._bucket_began + _BUCKET:
            self._buckets.add(self._in_bucket, (now - self._bucket_began) * self._slots)
            self._in_bucket, self._bucket_began = 0, now
        if whole is not None:
            self._ended += 1
            if sent >= self._began:
                self._requests.add(whole + 1, now - sent)
        streams, lasted = self._pieces > _STREAMING * max(self._ended, self._slots), now - self._began
        ratio, enough = (self._buckets, 4) if streams else (self._requests, max(self._slots, 3))
        if lasted >= _SHORTEST and ratio.count >= enough and ratio.error < _ERROR:
            return ratio.value * self._slots
        if lasted > _LONGEST and (streams or self._ended >= 2 * self._slots + 2):
            return self._buckets.value * self._slots
        return None


class ConcurrencyLimit:
    def __init__(self, least: int = 1) -> None:
        self._least = least
        self.limit = self._base = least
        """The two differ during a trial."""
        self.doubling = self._upward = True
        self._base_throughput = 0.0
        self._measuring: _Measurement | None = None
        self._rests_until = -math.inf

    def progress(self, size: int, sent: float, whole: int | None, in_flight: int, now: float) -> None:
        """`size` bytes have come for a request that was `sent` then. At its end, `whole` is all that it has had."""
        if in_flight > self.limit or in_flight < 0.85 * self.limit or now < self._rests_until:
            self._measuring = None
        elif not self._measuring:
            self._measuring = _Measurement(self.limit, now)
        elif (throughput := self._measuring.add(size, sent, whole, now)) is not None:
            self._measuring = None
            self._judge(throughput, now)

    def _judge(self, throughput: float, now: float) -> None:
        if throughput < self._base_throughput * (self.limit / self._base) ** _WORTH and self.limit != self._base:
            self.limit, self._rests_until = self._base, now + _REST
            self._upward, self.doubling = not self._upward, False
            return
        fallen = self.limit == self._base and throughput < self._base_throughput / _STEP
        flat = self.limit < self._base and throughput > (1 - _ERROR) * self._base_throughput
        self._base, self._base_throughput = self.limit, throughput
        self._upward = (self._upward and not fallen) or self.limit == self._least
        if self.doubling:
            self.limit *= 2
        elif self._upward:
            self.limit = max(round(self.limit * _STEP), self.limit + 1)
        else:
            lower = min(round(self.limit / (2 if fallen or flat else _STEP)), self.limit - 1)
            self.limit = max(lower, self._least)
        if self.limit > _MOST:
            self.limit, self._upward, self.doubling = self._base, False, False
