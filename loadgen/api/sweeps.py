"""A keyword that is a list is swept: the call is made once for each combination."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec

import numpy as np

from sizewise.errors import UsageError
from sizewise.loadgen.api.runs import Run

P = ParamSpec("P")
_LISTS_BY_NATURE = "load", "rate", "speed", "job_class", "header"


def _is_swept(name: str, value: Any) -> bool:
    if name in _LISTS_BY_NATURE or not isinstance(value, list | tuple | range | np.ndarray):
        return False
    return name not in ("sizes", "values") or (bool(len(value)) and all(":" in str(each) for each in value))


def swept(measure: Callable[P, list[Run]]) -> Callable[P, list[Run]]:
    """Each run's setup then ends in its values, as in "jsq/ps (workers=2)", and its `details` have the numbers."""

    @functools.wraps(measure)
    def sweep(*setups: Any, **keywords: Any) -> list[Run]:
        call: Callable[..., list[Run]] = measure
        if not (lists := {name: value for name, value in keywords.items() if _is_swept(name, value)}):
            return call(*setups, **keywords)
        if empty := [name for name, values in lists.items() if not len(values)]:
            raise UsageError(f"{empty[0]} is an empty list, so there is nothing to sweep")
        runs = []
        for number, values in enumerate(itertools.product(*lists.values()), 1):
            point = dict(zip(lists, values, strict=True))
            folder = {"out": Path(keywords["out"], str(number))} if keywords.get("out") else {}
            on_run = functools.partial(_label, point, keywords.get("on_run"))
            runs += call(*setups, **{**keywords, **point, **folder, "on_run": on_run})
        return runs

    return sweep


def _label(point: dict[str, Any], on_run: Callable[[Run], object] | None, run: Run) -> None:
    run.setup += f" ({', '.join(f'{name}={value}' for name, value in point.items())})"
    run.details = run.details | {
        name: float(x) for name, x in point.items() if isinstance(x, int | float | np.number)
    }
    if on_run:
        on_run(run)
