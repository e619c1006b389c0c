"""Keywords are flags: each is written as its flag and parsed as one, so both take and refuse the same."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Literal, TypedDict, TypeVar

import numpy as np
from cyclopts import App, CycloptsError, Parameter
from numpy.typing import ArrayLike

from sizewise.errors import SizewiseError, UsageError, one_line
from sizewise.model.distributions import Discrete, Distribution

T = TypeVar("T")
Time = float | str
"""Seconds, or text with a unit such as "25ms"."""
File = str | os.PathLike[str]
_REPEATED = "job_class", "header"


class TraceKeywords(TypedDict, total=False):
    format: str
    log_format: str
    stamp: Literal["start", "end"]
    time_column: str | int
    time_unit: Time
    size_column: str | int
    size_unit: Time
    slots_column: str | int
    value_column: str | int
    end_column: str | int
    server_column: str | int
    status_column: str | int
    method_column: str | int
    target_column: str | int
    date_order: Literal["day-first", "month-first"]
    decimal: Literal["point", "comma"]


@contextmanager
def worded_as_the_command() -> Iterator[None]:
    try:
        yield
    except CycloptsError as error:
        raise UsageError(one_line(error)) from None
    except SizewiseError as error:
        error.args = (one_line(error),)
        raise


def parse(flags: Callable[..., T], keywords: Mapping[str, object]) -> T:
    """Call `flags`, whose arguments are declared as a command's are. None stands for a keyword's default."""
    words = [word for name, value in keywords.items() if value is not None for word in _words(name, value)]
    app = App(
        default_parameter=Parameter(negative=()), help_flags=(), version_flags=(), result_action="return_value"
    )
    app.default(flags)
    parsed: T = app(words, exit_on_error=False, print_error=False)
    return parsed


def _words(name: str, value: Any) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    items = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    # 1e6 is a natural way to write a count.
    texts = [str(int(item)) if isinstance(item, float) and item.is_integer() else str(item) for item in items]
    return [f"{flag}={text}" for text in (texts if name in _REPEATED else [",".join(texts)])]


def distribution(name: str, given: ArrayLike | Distribution) -> Distribution:
    """The distribution of an array's entries."""
    if isinstance(given, Distribution):
        return given
    try:
        entries = np.asarray(given)
        if entries.dtype.kind == "m":
            entries = entries / np.timedelta64(1, "s")
        entries = entries.astype(float, casting="same_kind" if entries.dtype.kind == "c" else "unsafe")
    except (TypeError, ValueError):
        entries = np.empty(0)
    if entries.ndim > 1 or not entries.size or not (np.isfinite(entries) & (entries >= 0)).all():
        raise UsageError(f"--{name} takes a spec, or a flat array of finite numbers of which none is negative")
    return Discrete(entries.ravel().tolist())


Sweeps = Annotated[tuple[str, ...], Parameter(show=False)]
"""NAME=LIST for each flag that was given a list."""


def sweeps_of(sweeps: Sweeps) -> dict[str, Any]:
    return {
        name.replace("-", "_"): values.split(",") for name, _, values in (each.partition("=") for each in sweeps)
    }


def keywords_of(*groups: Any) -> dict[str, Any]:
    """A command's groups of flags, as keywords."""
    keywords: dict[str, Any] = {}
    for group in groups:
        for field in dataclasses.fields(group):
            value = getattr(group, field.name)
            keywords |= keywords_of(value) if dataclasses.is_dataclass(value) else {field.name: value}
    return {name: value for name, value in keywords.items() if value != ()}
