"""A replay's times, route by route."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sizewise.dispatcher.sizes.routes import name_routes
from sizewise.loadgen.results import Records, RouteTimes
from sizewise.loadgen.workloads.replay import Replayed

_SHOWN, _UNLIKE = 20, 4


def by_route(requests: Sequence[Replayed], records: Records, first_bytes: Sequence[float]) -> list[RouteTimes]:
    """A route whose requests differ much in length also gets a row each for its short and its long ones."""
    names = name_routes((each.method, each.target) for each in requests)
    parts = _by_length(requests, names)
    answered, failed = defaultdict[str, list[tuple[float, float]]](list), defaultdict[str, list[float]](list)
    for number, response, first_byte in zip(records.id, records.response, first_bytes, strict=True):
        for name in filter(None, (names[number % len(names)], parts[number % len(names)])):
            answered[name].append((response, first_byte))
    for job, response, _ in records.failures:
        for name in filter(None, (names[job.id % len(names)], parts[job.id % len(names)])):
            failed[name].append(response)
    taken = {name: sum(each for each, _ in answered[name]) + sum(failed[name]) for name in [*answered, *failed]}
    rows, parts_of = [], defaultdict[str, set[str]](set)
    for name, part in zip(names, parts, strict=True):
        parts_of[name] |= {part} & taken.keys()
    for route in sorted(taken.keys() & parts_of.keys(), key=lambda name: (-taken[name], name))[:_SHOWN]:
        for name in route, *sorted(parts_of[route], reverse=True):
            columns = zip(*answered[name], strict=True)
            figures = [float(figure) for each in columns for figure in (np.mean(each), np.quantile(each, 0.99))]
            rows.append(RouteTimes(name, len(answered[name]) + len(failed[name]), len(failed[name]), *figures))
    return rows


def _by_length(requests: Sequence[Replayed], names: Sequence[str]) -> list[str]:
    """Each request's row, or "". Length is the one sign of size that is the same under every setup."""
    lengths, of_route = [len(each.target) + len(each.body) for each in requests], defaultdict[str, list[int]](list)
    for name, length in zip(names, lengths, strict=True):
        of_route[name].append(length)
    spans = {name: np.quantile(each, [0.02, 0.98]) for name, each in of_route.items()}
    cuts = {name: round(math.sqrt(low * high)) for name, (low, high) in spans.items() if high >= _UNLIKE * low}
    return [
        f"{name} ({'up to' if length <= cuts[name] else 'over'} {cuts[name]} bytes)" if name in cuts else ""
        for name, length in zip(names, lengths, strict=True)
    ]
