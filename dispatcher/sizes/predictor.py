"""What one route's requests cost.

Up to three ways of estimating compete, and the one that has lately been closest is used: the mean of requests with
a body of like length, which is always there; a tree, if some feature predicts the cost; and the operator's hint.
"""

import math
from collections import Counter, deque
from collections.abc import Generator

import msgspec

from sizewise.dispatcher.sizes.features import Features, places_of
from sizewise.dispatcher.sizes.mean import MEMORY, Mean
from sizewise.dispatcher.sizes.tree import Power, Step, grow, leaf_of
from sizewise.model.job import TINY

_FEWEST, _SAMPLES = 6, 192
_FIRST_GAP, _LAST_GAP = 2, 2048
"""Requests between one tree and the next. The gap grows for as long as nothing surprises."""
_EFFORT = 1500
"""Values that growing a tree may go through for each request. That is under a millisecond."""
_CLEARLY = 0.9
"""The share of the plain mean's error that a candidate must get below."""
_WORST = math.log(8)
_pack, _unpack = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(tuple[Features, float]).decode


def _miss(work: float, estimate: float) -> float:
    miss = abs(math.log((work + TINY) / (estimate + TINY)))
    return miss if miss < _WORST else _WORST


class _Candidate:
    def __init__(self, root: Step, names: list[str], error: float) -> None:
        self.root, self.names, self.error = root, names, error


class Predictor:
    __slots__ = (
        "_age", "_by_length", "_candidates", "_due", "_growing", "_mean", "_plain_error", "_samples",
        "_usual_error", "chosen", "error", "known", "places",
    )  # fmt: skip

    def __init__(self) -> None:
        self._mean = Mean()
        self._by_length: dict[int, Mean] = {}
        self._candidates: dict[str, _Candidate] = {}
        self.chosen: _Candidate | None = None
        self.places: set[str] = set()
        """Where the candidates' features are."""
        self.error = self._usual_error = self._plain_error = 0.0
        """How far off the estimates have been, as a logarithm: lately, for long, and the plain mean's lately."""
        self.known = self._age = 0
        """Requests learned from: in all, and since the costs last changed."""
        self._due = _FEWEST
        self._samples: deque[bytes] | None = None
        self._growing: Generator[int, None, None] | None = None

    @property
    def wants_samples(self) -> bool:
        """Whether it wants all of the next request's features, for the next tree."""
        return self._due <= _SAMPLES

    @property
    def _bar(self) -> float:
        """The error that a candidate must stay below. At first a hint has the benefit of the doubt."""
        return _CLEARLY * self._plain_error + (0.03 if self.known < _FEWEST else 0.0)

    @property
    def sampled_bytes(self) -> int:
        return sum(map(len, self._samples)) if self._samples else 0

    def forget_samples(self) -> None:
        self._samples = self._growing = None

    def cell(self, length: int, features: Features | None) -> tuple[Mean, float]:
        """The mean of the request's like, and the factor by which it differs from them."""
        if self.chosen and features:
            return leaf_of(self.chosen.root, features)
        if self.chosen:
            return self._mean, 1.0
        return self._by_length.get(length.bit_length(), self._mean), 1.0

    def learn(self, length: int, features: Features | None, whole: bool, work: float, hint: str | None) -> None:
        """`whole` says that the features are all that the request has."""
        if not (mean := self._by_length.get(length.bit_length())):
            mean = self._by_length[length.bit_length()] = Mean()
        miss = _miss(work, mean.value if mean.count else self._mean.value) if self.known else 0.0
        self._plain_error += (miss - self._plain_error) / MEMORY
        mean.add(work)
        self._mean.add(work)
        self.known += 1
        if features:
            miss = self._compete(features, work, miss, hint)
            if whole:
                self._samples = self._samples or deque(maxlen=_SAMPLES)
                self._samples.append(_pack((features, math.log(work + TINY))))
        self._age += 1
        self.error += (miss - self.error) / MEMORY
        self._usual_error += (miss - self._usual_error) / (self._age if self._age < 128 else 128)
        self._due -= 1
        if miss > self._usual_error + 0.25:
            self._handle_large_miss(miss)
        if self._due <= 0 or self._growing:
            self._refit()

    def _compete(self, features: Features, work: float, miss: float, hint: str | None) -> float:
        """Returns the chosen one's miss."""
        if hint in features and "hint" not in self._candidates:
            self._enter("hint", _Candidate(Power(hint, 1.0, branches={None: Mean()}), [hint], 0.0))
        chosen, self.chosen, least = self.chosen, None, self._bar
        for candidate in self._candidates.values():
            leaf, factor = leaf_of(candidate.root, features)
            its = _miss(work, leaf.value * factor) if leaf.count else 0.0
            leaf.add(work / factor)
            candidate.error += (its - candidate.error) / MEMORY
            if candidate is chosen:
                miss = its
            if candidate.error <= least:
                self.chosen, least = candidate, candidate.error
        return miss

    def _enter(self, role: str, candidate: _Candidate | None) -> None:
        self._candidates.pop(role, None)
        if candidate:
            self._candidates[role] = candidate
        self.places = places_of(name for each in self._candidates.values() for name in each.names)
        best = min(self._candidates.values(), key=lambda each: each.error, default=None)
        self.chosen = best if best and best.error <= self._bar else None

    def _handle_large_miss(self, miss: float) -> None:
        """If the costs have changed, start again. If only a few requests are of a new kind, look sooner."""
        if self._age > 48 and self.error > 1.3 * self._usual_error + 0.25:
            self.forget_samples()
            self._age, self._due = 0, 24
        elif miss > 4 * self._usual_error + 0.7 and not self.wants_samples:
            self._due = max(self._due - _LAST_GAP // 4, _SAMPLES)

    def _refit(self) -> None:
        if not self._growing:
            self._due = min(max(self._age // 6, _FIRST_GAP) if self._age < _SAMPLES else self._age, _LAST_GAP)
            if not self._samples or len(self._samples) < _FEWEST:
                return
            self._growing = self._grow(list(self._samples))
            if not self.wants_samples:
                self._samples = None
        effort = 0
        for more in self._growing:
            if (effort := effort + more) > _EFFORT:
                return
        self._growing = None

    def _grow(self, samples: list[bytes]) -> Generator[int, None, None]:
        rows, gains = list(map(_unpack, samples)), Counter[str]()
        root = yield from grow(rows, gains)
        if isinstance(root, Mean):
            self._enter("tree", None)
            return
        recent = [(leaf_of(root, features), math.exp(cost)) for features, cost in rows[-2 * MEMORY :]]
        error = sum(_miss(work, leaf.value * factor) for (leaf, factor), work in recent) / len(recent)
        # The others' errors are running means that began at 0.
        error *= 1 - (1 - 1 / MEMORY) ** self.known
        self._enter("tree", _Candidate(root, [name for name, _ in gains.most_common()], error))
