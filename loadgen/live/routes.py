"""A replay's times, route by route."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dispatcher.sizes.routes import name_routes
from loadgen.results import Records, RouteTimes
from loadgen.workloads.replay import Replayed

_SHOWN = 20


def by_route(requests: Sequence[Replayed], records: Records, first_bytes: Sequence[float]) -> list[RouteTimes]:
    names = name_routes((each.method, each.target) for each in requests)
    answered, failed = defaultdict[str, list[tuple[float, float]]](list), defaultdict[str, list[float]](list)
    for number, response, first_byte in zip(records.id, records.response, first_bytes, strict=True):
        answered[names[number % len(names)]].append((response, first_byte))
    for job, response, _ in records.failures:
        failed[names[job.id % len(names)]].append(response)
    taken = {name: sum(each for each, _ in answered[name]) + sum(failed[name]) for name in [*answered, *failed]}
    rows = []
    for name in sorted(taken, key=taken.__getitem__, reverse=True)[:_SHOWN]:
        columns = zip(*answered[name], strict=True)
        figures = [float(figure) for each in columns for figure in (np.mean(each), np.quantile(each, 0.99))]
        rows.append(RouteTimes(name, len(answered[name]) + len(failed[name]), len(failed[name]), *figures))
    return rows
