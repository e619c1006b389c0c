"""Where sizes come from: `--size-from`. No I/O happens here."""

import math
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Annotated, Any

import msgspec

from sizewise.config.setting_types import Duration
from sizewise.config.settings import Settings
from sizewise.config.spec import Spec
from sizewise.http.exchange import Exchange
from sizewise.model.request import route_of

ESTIMATORS = {
    "auto": f"{__name__}:HeaderOrLearned",
    "header": f"{__name__}:Estimator",
    "learned": f"{__name__}:Learned",
    "body-length": f"{__name__}:BodyLength",
    "json": f"{__name__}:JsonField",
}

_MEMORY = 16
"""Jobs. A mean forgets at this pace, and so follows drift."""
_MAX_KEYS = 20_000
_MAX_JSON = 16 * 2**20


def make_estimator(text: str, settings: Settings) -> "Estimator":
    spec = Spec.parse(text)
    return spec.build(spec.lookup("size source", ESTIMATORS, Estimator), settings=settings)


class Estimator:
    """As it stands it is `header`: a job has the size that it declares, or else the default."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def size(self, exchange: Exchange) -> None:
        """Set the job's size."""

    def learn(self, exchange: Exchange, work: float) -> None:
        """The job has run, and this was its true size."""


class _Mean:
    __slots__ = ("count", "value")

    def __init__(self, value: float = 0.0) -> None:
        self.value, self.count = value, 0

    def add(self, x: float) -> None:
        self.count += self.count < _MEMORY
        self.value += (x - self.value) / self.count


class Learned(Estimator):
    """The recent mean of like requests: those with the same method, route and body length within a factor of 2.

    For a request like none before it is the mean of its route, and then of routes that differ from it only in
    the middle or only at the end, which covers IDs that look like words.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._means: OrderedDict[Hashable, _Mean] = OrderedDict()
        """The least recently used first."""

    def size(self, exchange: Exchange) -> None:
        job = exchange.job
        if exchange.declared and job.work == math.inf:
            job.work = job.size  # For a built-in task, that is still the truth.
        job.size = min(self._estimate(exchange), self._settings.max_size)

    def learn(self, exchange: Exchange, work: float) -> None:
        if exchange.status < 400:  # An error is quick, and says little about the work that was asked for.
            self._learn(exchange, work)

    def _estimate(self, exchange: Exchange) -> float:
        for depth, key in enumerate(_keys(exchange)):
            exchange.guessed = depth > 1
            if mean := self._means.get(key):
                return mean.value
        return self._settings.default_size

    def _learn(self, exchange: Exchange, work: float) -> None:
        means = self._means
        for key in _keys(exchange):
            if mean := means.get(key):
                means.move_to_end(key)
            else:
                mean = means[key] = _Mean()
                if len(means) > _MAX_KEYS:
                    means.popitem(last=False)
            mean.add(work)
            if mean.count == _MEMORY:  # The coarser means stand in for rare requests, so only those feed them.
                return


def _keys(exchange: Exchange) -> Iterator[Hashable]:
    """From the finest to the coarsest."""
    method, route = exchange.method, route_of(exchange.target)
    yield method, route, len(exchange.body).bit_length()
    yield method, route
    segments = route.split(b"/")
    if len(segments) > 4:
        yield method, tuple(segments[:-2]), segments[-1]
    if len(segments) > 3:
        yield method, segments[1], len(segments), segments[-1]
    yield method, route.rpartition(b"/")[0], "siblings"


class HeaderOrLearned(Learned):
    def size(self, exchange: Exchange) -> None:
        if not exchange.declared:
            super().size(exchange)

    def learn(self, exchange: Exchange, work: float) -> None:
        if not exchange.declared:
            super().learn(exchange, work)


class _Counted(Learned, ABC):
    """A count that the request holds, times `unit`. Without `unit`, the time for each is learned."""

    first_unit: float

    def __init__(self, settings: Settings, unit: Duration | None = None) -> None:
        super().__init__(settings)
        self._unit = unit
        self._work, self._count = _Mean(self.first_unit), _Mean(1.0)

    @abstractmethod
    def count(self, body: bytes | bytearray) -> float | None:
        """None if the request has none, and is to get the learned size."""

    def _estimate(self, exchange: Exchange) -> float:
        if (count := self.count(exchange.body)) is None:
            return super()._estimate(exchange)
        return count * (self._unit or self._work.value / self._count.value)

    def _learn(self, exchange: Exchange, work: float) -> None:
        super()._learn(exchange, work)
        if not self._unit and (count := self.count(exchange.body)):
            self._work.add(work)
            # One absurd count must not make everybody else's jobs look free.
            self._count.add(min(count, 100 * self._count.value) if self._count.count else count)


class BodyLength(_Counted):
    first_unit = 1e-6

    def count(self, body: bytes | bytearray) -> float | None:
        return len(body) or None


class JsonField(_Counted):
    """`field` may be a path such as options.num_predict, or a list, of which the first that is there counts."""

    first_unit = 1e-3

    def __init__(self, settings: Settings, field: str = "max_tokens", unit: Duration | None = None) -> None:
        super().__init__(settings, unit)
        paths = [name.split(".") for name in field.split(",")]
        if not all(step and step.isprintable() and not {'"', "\\"} & set(step) for path in paths for step in path):
            raise ValueError("field takes a name such as max_tokens or options.num_predict")
        self._decoders = [msgspec.json.Decoder(_holding(path)) for path in paths]

    def count(self, body: bytes | bytearray) -> float | None:
        for decoder in self._decoders if len(body) <= _MAX_JSON else ():
            try:
                found = decoder.decode(body)
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                continue
            while isinstance(found, msgspec.Struct):
                [found] = msgspec.structs.astuple(found)
            return float(found)
        return None


def _holding(path: list[str]) -> Any:
    """A type that has only a number at `path`, so that the decoder skips the rest of the body unbuilt."""
    kind: Any = Annotated[float, msgspec.Meta(ge=1e-9, le=1e15)]
    for step in reversed(path):
        kind = msgspec.defstruct("Holder", [("inner", kind)], rename={"inner": step})
    return kind
