"""Traffic logs, as the API gives them."""

import math
import os
from typing import Any, Unpack

import msgspec
import numpy as np
from numpy.typing import NDArray

from sizewise.errors import UsageError, quoted
from sizewise.loadgen.api.keywords import File, TraceKeywords, parse, worded_as_the_command
from sizewise.loadgen.traces import Reading, TraceOptions, examine_trace

QUANTILES = {"min": 0.0, "p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}


class Trace(msgspec.Struct, kw_only=True):
    """A log's jobs. The keys of `sizewise trace --json` are its attributes; times are in seconds."""

    trace_format: str
    columns: dict[str, str]
    time_unit: float | None
    size_unit: float | None
    relative: bool
    jobs: int
    skipped: int
    skipped_reasons: dict[str, int]
    first_skipped_line: int | None
    span: float | None
    rate: float | None
    mean_size: float
    min_size: float
    p50_size: float
    p90_size: float
    p99_size: float
    max_size: float
    c2: float | None
    largest_share: float | None
    max_slots: int
    reading: Reading
    """Internal."""

    @property
    def records(self) -> dict[str, NDArray[Any]]:
        """In order of arrival: `size`, and those of `arrival`, `slots` and `value` that the log has."""
        jobs = self.reading.trace
        columns = {"arrival": jobs.times, "size": jobs.sizes, "slots": jobs.slots, "value": jobs.values}
        return {name: np.array(column) for name, column in columns.items() if column is not None}

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON."""
        return {"format": 1, **{key: getattr(self, key) for key in self.__struct_fields__ if key != "reading"}}

    def __repr__(self) -> str:
        return f"Trace({self.jobs:,} jobs, from {self.trace_format})"


def _flags(*, options: TraceOptions = TraceOptions()) -> TraceOptions:
    return options


@worded_as_the_command()
def read_trace(file: File, /, *more: File, **keywords: Unpack[TraceKeywords]) -> Trace:
    """Read a traffic log, as `sizewise trace` does. The other functions take the result as their `trace`.

    Several files are one log. The keywords are the command's flags, and override what is detected: `format`,
    `log_format`, `stamp`, `size_column`, `size_unit` and so on. Raises `SizewiseError`.
    """
    for each in file, *more:
        if not isinstance(each, str | os.PathLike):
            raise UsageError(f"a trace is named by its path, not by {quoted(each)}")
    reading = examine_trace([os.fspath(each) for each in (file, *more)], parse(_flags, keywords))
    jobs, skipped = reading.trace, reading.skipped
    sizes = np.sort(jobs.sizes)
    mean = float(sizes.mean())
    return Trace(
        trace_format=reading.format,
        columns=reading.columns,
        time_unit=reading.time_unit,
        size_unit=reading.size_unit,
        relative=jobs.relative,
        jobs=len(sizes),
        skipped=len(skipped),
        skipped_reasons=dict(skipped.reasons),
        first_skipped_line=min((number for number, _ in skipped.first.values()), default=None),
        span=jobs.span if jobs.times else None,
        rate=jobs.rate or None,
        mean_size=mean,
        **{f"{name}_size": np.quantile(sizes, share).item() for name, share in QUANTILES.items()},
        c2=float((sizes / mean).var()) if mean else None,
        largest_share=float(sizes[-math.ceil(len(sizes) / 100) :].sum() / sizes.sum()) if mean else None,
        max_slots=max(jobs.slots or [1]),
        reading=reading,
    )
