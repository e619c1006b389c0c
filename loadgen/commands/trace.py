"""`sizewise trace`: what a traffic log holds, and how it was read."""

import math
from collections.abc import Iterator
from json import dumps
from typing import Annotated, Any

import numpy as np
from cyclopts import Parameter

from loadgen.traces import Reading, TraceOptions, examine_trace
from sizewise.config.units import format_time
from sizewise.errors import quoted

_QUANTILES = {"min": 0.0, "p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}


def _facts(reading: Reading) -> dict[str, Any]:
    jobs, skipped = reading.trace, reading.skipped
    sizes = np.sort(jobs.sizes)
    mean = sizes.mean()
    return {
        "format": 1,
        "trace_format": reading.format,
        "columns": reading.columns,
        "time_unit": reading.time_unit,
        "size_unit": reading.size_unit,
        "relative": jobs.relative,
        "jobs": len(sizes),
        "skipped": len(skipped),
        "skipped_reasons": skipped.reasons,
        "first_skipped_line": min((number for number, _ in skipped.first.values()), default=None),
        "span": jobs.span if jobs.times else None,
        "rate": jobs.rate or None,
        "mean_size": mean,
        **{f"{name}_size": np.quantile(sizes, share) for name, share in _QUANTILES.items()},
        "c2": (sizes / mean).var() if mean else None,
        "largest_share": sizes[-math.ceil(len(sizes) / 100) :].sum() / sizes.sum() if mean else None,
        "max_slots": max(jobs.slots or [1]),
    }


def _unit(seconds: float) -> str:
    return {1e-9: "ns", 1e-6: "µs", 1e-3: "ms", 1.0: "s"}.get(seconds) or f"units of {format_time(seconds)}"


def _how_read(reading: Reading) -> Iterator[tuple[str, str]]:
    time_unit = f" in {_unit(reading.time_unit)}" if reading.time_unit else ""
    size_unit = _unit(reading.size_unit) if reading.size_unit else reading.trace.counted or "each cell's own unit"
    notes = {"time": f", as {reading.time_kind}{time_unit}", "size": f", in {size_unit}"}
    yield "format", reading.format
    for role, column in reading.columns.items():
        yield f"{role} column", quoted(column) + notes.get(role, "")
    if "time" not in reading.columns:
        yield "time column", "none, so jobs arrive as a Poisson process unless --time-column names one"
    if reading.trace.counted:
        yield "size unit", f"none, so {reading.trace.counted} are read as 1 s each: give --size-unit for real times"


def _what_was_read(reading: Reading, facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    def size(name: str) -> str:
        number = facts[f"{name}_size"]
        return f"{round(number, 3):,.10g}" if reading.trace.counted else format_time(number)

    yield "jobs", f"{facts['jobs']:,}"
    yield "skipped", f"{facts['skipped']:,}"
    for reason, (number, text) in reading.skipped.first.items():
        yield "", f"{reading.skipped.reasons[reason]:,} ({reason}), first line {number}: {quoted(text)}"
    if facts["span"] is not None:
        yield "span", f"{facts['span']:,.1f} s" if facts["span"] >= 10 else format_time(facts["span"])
    if rate := facts["rate"]:
        yield "rate", f"{rate:,.0f} jobs/s" if rate >= 100 else f"{rate:.3g} jobs/s"
    yield "mean size", f"{size('mean')} {reading.trace.counted or ''}"
    yield "sizes", ", ".join(f"{name} {size(name)}" for name in _QUANTILES)
    if facts["mean_size"]:
        yield "C²", f"{facts['c2']:.2f}"
        yield "largest 1%", f"{facts['largest_share']:.1%} of the work"
    if reading.trace.slots:
        yield "slots", f"up to {facts['max_slots']:,}"


def trace(
    file: Annotated[str, Parameter(allow_leading_hyphen=True)],
    /,
    *,
    options: TraceOptions = TraceOptions(),
    json: bool = False,
) -> None:
    """Say what a traffic log holds, and how it was read.

    Parameters
    ----------
    file
        CSV, TSV, JSON Lines, SWF, or a log of HAProxy, nginx, Apache or Sizewise; plain or gzipped.
        - is standard input.
    json
        Print JSON alone, with times in seconds.
    """
    reading = examine_trace(file, options)
    facts = _facts(reading)
    if json:
        print(dumps(facts, indent=2))
        return
    for label, text in (*_how_read(reading), *_what_was_read(reading, facts)):
        print(f"{label:<14}{text}".rstrip())
