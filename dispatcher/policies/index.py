"""Workers in the order of a key, so that a decision does not look at each of them."""

from bisect import bisect_left, insort
from collections.abc import Callable, Mapping, Sequence
from random import Random

from sizewise.dispatcher.view import WorkerView

_ROUNDING = 1e-12


class Index:
    """A key may rise unannounced, because the best worker's is checked again. It may fall only if `stale`."""

    def __init__(self, key: Callable[[WorkerView, float], float], drifts: bool) -> None:
        """`key` is given the time. It `drifts` if time alone can raise it."""
        self._key, self._drifts = key, drifts
        self.stale: dict[WorkerView, None] = {}
        """Whoever changes a worker's view enters it here."""
        self._keys: dict[WorkerView, float | None] = {}
        self._order: list[float] = []
        self._tied: dict[float, list[WorkerView]] = {}
        """The keys in order, and the workers of each."""

    def regroup(self, members: Sequence[WorkerView]) -> None:
        self._keys, self._order, self._tied = dict.fromkeys(members), [], {}
        self.stale.update(dict.fromkeys(members))

    def lowest(
        self, now: float, rng: Random, excess: Mapping[WorkerView, float] | None = None, room: float = 0.0
    ) -> WorkerView | None:
        """Ties are broken at random. A worker whose `excess` is above `room` is passed over."""
        stale, keys, order, tied = self.stale, self._keys, self._order, self._tied
        while True:
            for worker in stale:
                if worker in keys and (new := self._key(worker, now)) != (old := keys[worker]):
                    if old is not None and len(others := tied[old]) > 1:
                        others.remove(worker)
                    elif old is not None:
                        del tied[old], order[bisect_left(order, old)]
                    if new in tied:
                        tied[new].append(worker)
                    else:
                        tied[new] = [worker]
                        insort(order, new)
                    keys[worker] = new
            for key in order:
                best = tied[key]
                if len(best) == 1:
                    if not excess or excess.get(best[0], 0.0) <= room:
                        break
                elif not excess or (best := [each for each in best if excess.get(each, 0.0) <= room]):
                    break
            else:
                stale.clear()
                return None
            worker = best[int(rng.random() * len(best))] if len(best) > 1 else best[0]
            checked = not self._drifts or worker in stale
            stale.clear()
            if checked or self._key(worker, now) <= key + _ROUNDING * abs(now):
                return worker
            stale[worker] = None
