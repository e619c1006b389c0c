"""`--affinity`: which backend has a request's beginning in its cache, and what that saves. No I/O happens here.

A request leaves marks at the backend that serves it: the hash of its key, or of ever longer beginnings of its
prompt, each with the bytes that it stands for. The price of a byte that a backend has not seen is learned, as the
slope of the time to the first byte of the answer.
"""

from collections import OrderedDict
from collections.abc import Iterator
from zlib import crc32

import msgspec

from sizewise.dispatcher.inference.models import MAX_DECODED
from sizewise.errors import UsageError, quoted
from sizewise.http.classifier import RequestKey
from sizewise.http.exchange import Exchange
from sizewise.runtime.spool import Body, up_to

_MAX_MARKS, _MAX_HOLDERS, _MAX_MESSAGES = 100_000, 4, 256
_BLOCK = 128
"""Bytes between marks at first. Later it is an eighth of all that came before."""
_MEMORY, _ENOUGH = 200, 6

Marks = list[tuple[int, int]]


class _Prompt(msgspec.Struct):
    model: msgspec.Raw = msgspec.Raw()
    system: msgspec.Raw = msgspec.Raw()
    messages: list[msgspec.Raw] = []
    prompt: msgspec.Raw = msgspec.Raw()
    input: msgspec.Raw = msgspec.Raw()


_decode = msgspec.json.Decoder(_Prompt).decode


def _prompt_marks(body: Body) -> Iterator[tuple[int, int]]:
    try:
        asked = _decode(up_to(MAX_DECODED, body))
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return
    digest, length = crc32(asked.model), 0
    for raw in (asked.system, *asked.messages[:_MAX_MESSAGES], asked.prompt, asked.input):
        part = memoryview(bytes(raw))
        while part:
            block = part[: max(_BLOCK, length // 8)]
            digest, length, part = crc32(block, digest), length + len(block), part[len(block) :]
            yield digest, length


class _Slope:
    """Least squares that forgets."""

    def __init__(self) -> None:
        self._count, self._x, self._y, self._xx, self._xy = 0, 0.0, 0.0, 0.0, 0.0

    def add(self, x: float, y: float) -> None:
        self._count += self._count < _MEMORY
        weight, dx, dy = 1 / self._count, x - self._x, y - self._y
        self._x, self._y = self._x + weight * dx, self._y + weight * dy
        self._xx, self._xy = (
            (1 - weight) * (self._xx + weight * dx * dx),
            (1 - weight) * (self._xy + weight * dx * dy),
        )

    @property
    def value(self) -> float | None:
        known = self._count >= _ENOUGH and self._xx > (self._x / 10) ** 2
        return max(self._xy / self._xx, 0.0) if known else None


class Affinity:
    def __init__(self, spec: str) -> None:
        self._key = RequestKey.parse(spec)
        if not (self._key or spec == "prompt"):
            raise UsageError(f"--affinity takes prompt, header:NAME or cookie:NAME, not {quoted(spec)}")
        self._holders: OrderedDict[int, dict[str, int]] = OrderedDict()
        """For each mark, the backends that have it and the bytes that they have, the latest last."""
        self._price = _Slope()

    def marks(self, exchange: Exchange) -> Marks:
        if not self._key:
            return list(_prompt_marks(exchange.body))
        return [(hash(key), len(exchange.body) + 1)] if (key := self._key.read(exchange.headers)) else []

    def cached(self, marks: Marks) -> dict[str, int]:
        """The bytes that each backend has of it."""
        found: dict[str, int] = {}
        for mark, length in reversed(marks):
            for name, had in self._holders.get(mark, {}).items():
                found.setdefault(name, min(had, length))
        return found

    def prefer(self, exchange: Exchange, cached: dict[str, int], whole: int) -> None:
        """Give the job, which has its size, a favourite if one backend has more of it than any other."""
        (most, favourite), (next_most, _), *_ = sorted([(0, ""), *((n, name) for name, n in cached.items())])[::-1]
        if most > next_most:
            job, price = exchange.job, self._price.value
            job.placement = job.placement._replace(favourite=favourite)
            job.saving = (most - next_most) * (job.size / whole / 2 if price is None else price)

    def served(self, marks: Marks, name: str, seconds: float | None) -> int:
        """The backend's answer has begun, after so much work. Returns the bytes that were new to it."""
        uncached = marks[-1][1] - self.cached(marks).get(name, 0)
        if seconds is not None:
            self._price.add(uncached, seconds)
        for mark, length in marks:
            others = {} if self._key else self._holders.get(mark, {})
            self._holders[mark] = {**dict(list(others.items())[1 - _MAX_HOLDERS :]), name: length}
            self._holders.move_to_end(mark)
        while len(self._holders) > _MAX_MARKS:
            self._holders.popitem(last=False)
        return uncached
