"""`sizewise trace`: what a traffic log holds, and how it was read."""

from collections.abc import Iterator
from json import dumps
from typing import Annotated, Any

from cyclopts import Parameter

from sizewise.config.units import format_time
from sizewise.errors import quoted
from sizewise.loadgen import api
from sizewise.loadgen.api.keywords import keywords_of
from sizewise.loadgen.api.traces import QUANTILES
from sizewise.loadgen.traces import Reading, TraceOptions


def _unit(seconds: float) -> str:
    return {1e-9: "ns", 1e-6: "µs", 1e-3: "ms", 1.0: "s"}.get(seconds) or f"units of {format_time(seconds)}"


def _how_read(reading: Reading) -> Iterator[tuple[str, str]]:
    time_unit = f" in {_unit(reading.time_unit)}" if reading.time_unit else ""
    size_unit = _unit(reading.size_unit) if reading.size_unit else reading.trace.counted or "each cell's own unit"
    ends = ", of the end of each request" if reading.stamp == "end" else ""
    notes = {"time": f", as {reading.time_kind}{time_unit}{ends}", "size": f", in {size_unit}"}
    yield "format", reading.format
    for role, column in reading.columns.items():
        if role != "total":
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
    yield "sizes", ", ".join(f"{name} {size(name)}" for name in QUANTILES)
    if facts["mean_size"]:
        yield "C²", f"{facts['c2']:.2f}"
        yield "largest 1%", f"{facts['largest_share']:.1%} of the work"
    if reading.trace.slots:
        yield "slots", f"up to {facts['max_slots']:,}"


def trace(
    file: Annotated[str, Parameter(allow_leading_hyphen=True)],
    /,
    *more: str,
    options: TraceOptions = TraceOptions(),
    json: bool = False,
) -> None:
    """Say what a traffic log holds, and how it was read.

    Parameters
    ----------
    file
        A server's log, spans, or a table as CSV or JSON; plain or gzipped. - is standard input.
    more
        Its other files, as rotation leaves them.
    json
        Print JSON alone, with times in seconds.
    """
    read = api.read_trace(file, *more, **keywords_of(options))
    reading, facts = read.reading, read.to_dict()
    if json:
        print(dumps(facts, indent=2))
        return
    for label, text in (*_how_read(reading), *_what_was_read(reading, facts)):
        print(f"{label:<15}{text}".rstrip())
