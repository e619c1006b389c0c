"""Where sizes come from: `--size-from`. No I/O happens here."""

import math
from abc import ABC, abstractmethod
from typing import Annotated, Any

import msgspec

from sizewise.config.setting_types import Duration
from sizewise.config.settings import Settings
from sizewise.config.spec import Spec
from sizewise.dispatcher.sizes.features import Features, read_features
from sizewise.dispatcher.sizes.mean import Mean
from sizewise.dispatcher.sizes.routes import Route, Routes
from sizewise.http.exchange import RequestState
from sizewise.model.job import TINY
from sizewise.runtime.spool import Body, up_to

ESTIMATORS = {
    "auto": f"{__name__}:HeaderOrLearned",
    "header": f"{__name__}:Estimator",
    "learned": f"{__name__}:Learned",
    "body-length": f"{__name__}:BodyLength",
    "json": f"{__name__}:JsonField",
}

_TINY_SIZE, _WELL_KNOWN = 0.002, 1000
"""Of requests that are as small as expected, on a route that has had so many, one in seven teaches enough."""
_SURE = 3
"""Of so many requests, two can outvote one that is odd, such as a first one that fills a cache."""
_MAX_JSON = 4 * 2**20


def make_estimator(text: str, settings: Settings) -> "Estimator":
    spec = Spec.parse(text)
    return spec.build(spec.lookup("size source", ESTIMATORS, Estimator), settings=settings)


class Estimator:
    """As it stands it is `header`: a job has the size that it declares, or else the default."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.routes = Routes()

    def size(self, exchange: RequestState) -> None:
        """Set the job's route and its size."""
        exchange.route = self.routes.find(exchange.method, exchange.target).effective_route
        exchange.job.route, exchange.size_is_sure = exchange.route.name, exchange.declared

    def learn(self, exchange: RequestState, work: float) -> None:
        """The job has run, and this was its true size."""

    def outran(self, exchange: RequestState, work: float) -> None:
        """The job is still running, and has cost this much already."""

    def record(self, exchange: RequestState, work: float, response: float) -> None:
        """The job is over. This is for the table of routes."""
        exchange.route.record(exchange.job.size, work, exchange.queue, response)


class _Sizing:
    """What a request's estimate rested on."""

    __slots__ = ("cell", "factor", "features", "length", "route", "whole")
    route: Route
    features: Features | None
    length: int
    whole: bool
    cell: Mean | None
    factor: float


def _with_uncached(exchange: RequestState, features: Features) -> Features:
    if exchange.uncached_bytes is not None:
        features["uncached length"] = math.log(exchange.uncached_bytes + 1)
    return features


class Learned(Estimator):
    """What like requests have cost lately. A route that is new borrows from the nearest of its patterns."""

    hint: str | None = None

    def size(self, exchange: RequestState) -> None:
        job = exchange.job
        if exchange.declared and job.work == math.inf:
            job.work = job.size  # For a built-in task, that is still the truth.
        size = self._estimate(exchange)
        job.size = size if size < self._settings.max_size else self._settings.max_size

    def _estimate(self, exchange: RequestState) -> float:
        exchange.sizing = sizing = _Sizing()
        sizing.route = effective = source = route = self.routes.find(exchange.method, exchange.target)
        if route.patterns:
            effective = source = route.effective_route
            if not route.known:
                source = next((each for each in route.patterns if each.known and each.members > 1), effective)
        exchange.route, exchange.job.route, exchange.guessed = effective, effective.name, not effective.known
        sizing.length = len(exchange.body)
        sizing.whole = whole = effective.wants_samples and (bool(exchange.body) or exchange.target != route.key[1])
        sizing.features = self._read(exchange, None if whole else source) if whole or source.places else None
        if source.known:
            sizing.cell, sizing.factor = cell, factor = source.cell(sizing.length, sizing.features)
            size, exchange.size_is_sure = cell.value * factor, cell.count >= _SURE and source is effective
        else:
            sizing.cell, sizing.factor, size = None, 1.0, self._settings.default_size
        for outrun in (route.outrun, effective.outrun) if route.outrun or effective.outrun else ():
            if outrun and outrun[0] is sizing.cell:
                size, exchange.size_is_sure = max(size, outrun[1] * sizing.factor), False
        return size

    def _read(self, exchange: RequestState, reader: Route | None) -> Features:
        return _with_uncached(
            exchange, read_features(exchange.target, exchange.body, reader.places if reader else None)
        )

    def learn(self, exchange: RequestState, work: float) -> None:
        # An error or a "not modified" is quick, and says little about the work that was asked for.
        if not (sizing := exchange.sizing) or exchange.status >= 400 or exchange.status == 304:
            return
        route, effective = sizing.route, exchange.route
        if (
            work < _TINY_SIZE
            and exchange.job.size < _TINY_SIZE
            and effective.known > _WELL_KNOWN
            and exchange.job.id % 7
        ):
            return
        if route.patterns:
            route.bias += math.log((work + TINY) / (exchange.job.size + TINY)) if effective is not route else 0.0
            for other in route, *route.patterns:
                if other is not effective and (other is route or other.first_members):
                    other.learn(sizing.length, None, False, work, None)
        effective.learn(
            sizing.length,
            sizing.features and _with_uncached(exchange, sizing.features),
            sizing.whole,
            work,
            self.hint,
        )
        if sizing.whole:
            self.routes.sampled()
        for each in route, effective:
            if each.outrun and each.outrun[0] in (sizing.cell, None):
                each.outrun = None

    def outran(self, exchange: RequestState, work: float) -> None:
        """Until one of its like has finished, they are taken to cost more: as much, if none has ever run."""
        if not (sizing := exchange.sizing):
            return
        route, effective, cell, work = sizing.route, exchange.route, sizing.cell, work / sizing.factor
        if cell and effective.known and work > cell.value * math.exp(3 * effective.error):
            effective.raise_to(cell, math.sqrt(cell.value * work))
        if not route.known:
            route.raise_to(cell, work)


class HeaderOrLearned(Learned):
    def size(self, exchange: RequestState) -> None:
        (Estimator.size if exchange.declared else Learned.size)(self, exchange)


class _Counted(Learned, ABC):
    """A count that the request holds, times `unit`. Without `unit`, the count is only a hint."""

    hint: str

    def __init__(self, settings: Settings, unit: Duration | None = None) -> None:
        super().__init__(settings)
        self._unit = unit

    @abstractmethod
    def count(self, body: Body) -> float | None:
        """Return the number in the request that stands for its size, or None if it has none."""

    def _estimate(self, exchange: RequestState) -> float:
        learned = super()._estimate(exchange)
        if self._unit and (count := self.count(exchange.body)):
            exchange.guessed, exchange.size_is_sure = False, True
            return count * self._unit
        return learned

    def _read(self, exchange: RequestState, reader: Route | None) -> Features:
        if self._unit:
            return {}
        features = super()._read(exchange, reader)
        if count := self.count(exchange.body):
            features[self.hint] = math.log(count)
        return features


class BodyLength(_Counted):
    hint = "body length"

    def count(self, body: Body) -> float | None:
        return len(body) or None


class JsonField(_Counted):
    """`field` may be a path such as options.num_predict, or a list, of which the first that is there counts."""

    def __init__(self, settings: Settings, field: str = "max_tokens", unit: Duration | None = None) -> None:
        super().__init__(settings, unit)
        paths = [name.split(".") for name in field.split(",")]
        if not all(step and step.isprintable() and not {'"', "\\"} & set(step) for path in paths for step in path):
            raise ValueError("field takes a name such as max_tokens or options.num_predict")
        self.hint = field
        self._decoders = [msgspec.json.Decoder(_holding(path)) for path in paths]

    def count(self, body: Body) -> float | None:
        text = up_to(_MAX_JSON, body)
        for decoder in self._decoders:
            try:
                found = decoder.decode(text)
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
