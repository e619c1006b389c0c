"""Reading a trace in one pass: its first lines decide the format and the columns, and the rest stream by."""

import glob
import os
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain, islice

from sizewise.errors import UsageError, quoted
from sizewise.loadgen.notices import warn
from sizewise.loadgen.traces.formats.detection import table_of
from sizewise.loadgen.traces.formats.jsonl import is_document
from sizewise.loadgen.traces.jobs import Jobs
from sizewise.loadgen.traces.lines import MAX_LINE, Line, read_lines
from sizewise.loadgen.traces.options import TraceOptions
from sizewise.loadgen.traces.trace import Trace

_HEAD_LINES = 1000


@dataclass
class Skipped:
    reasons: Counter[str] = field(default_factory=Counter)
    first: dict[str, Line] = field(default_factory=dict)
    """For each reason, the first line skipped for it."""

    def add(self, line: Line, reason: str) -> None:
        self.reasons[reason] += 1
        self.first.setdefault(reason, line)

    def __len__(self) -> int:
        return self.reasons.total()

    def __str__(self) -> str:
        reason, (number, text) = next(iter(self.first.items()))
        lines = "1 line" if len(self) == 1 else f"{len(self):,} lines"
        return f"skipped {lines}, first line {number} ({reason}): {quoted(text)}"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """A trace, and how it was read."""

    trace: Trace
    format: str
    columns: dict[str, str]
    """By role."""
    time_kind: str | None
    time_unit: float | None
    size_unit: float | None
    """None if the sizes are counts, or if each has its own unit."""
    stamp: str
    skipped: Skipped


def _head(lines: Iterator[Line]) -> list[Line]:
    head, characters = [], 0
    for line in islice(lines, _HEAD_LINES):
        head.append(line)
        if (characters := characters + len(line[1])) > MAX_LINE:
            break
    if is_document(head) and not head[0][1].lstrip().startswith(
        "["
    ):  # One object, which says nothing until it ends.
        head += lines
    return head


def _read(lines: Iterator[Line], options: TraceOptions, sized: bool) -> Reading:
    if not (head := _head(lines)):
        raise UsageError("it is empty")
    table = table_of(head, options)
    jobs, skipped = Jobs(table, table.rows(head), options, sized), Skipped()
    for line, row in table.split(chain(head, lines)):
        try:
            reason = row if isinstance(row, str) else jobs.add(row)
        except UsageError as error:
            raise UsageError(f"on line {line[0]}, {error}") from None
        if reason:
            skipped.add(line, reason)
    if not jobs.sizes:
        raise UsageError(f"it has no jobs as {table.format}" + (f"; {skipped}" if skipped else ""))
    return Reading(
        trace=jobs.trace(),
        format=table.format,
        columns=jobs.columns,
        time_kind=jobs.arrivals.kind if jobs.arrivals else None,
        time_unit=jobs.arrivals.unit if jobs.arrivals else None,
        size_unit=jobs.size_unit,
        stamp=jobs.stamp,
        skipped=skipped,
    )


def _name(path: str) -> str:
    return "standard input" if path == "-" else repr(path)


def _files(paths: str | Sequence[str]) -> list[str]:
    """A name that no file has may be a pattern, such as access.log*."""
    named = [paths] if isinstance(paths, str) else paths
    found = ([] if os.path.lexists(path) else sorted(glob.glob(path)) for path in named)  # noqa: PTH207
    return list(dict.fromkeys(each for path, many in zip(named, found, strict=True) for each in many or [path]))


def examine_trace(paths: str | Sequence[str], options: TraceOptions, sized: bool = True) -> Reading:
    """Read one log from its files, or from standard input for `-`. It is for the caller to tell of lines
    skipped."""
    if not (files := _files(paths)):
        raise UsageError("name a log to read; - is standard input")
    current = files[0]

    def lines() -> Generator[Line, None, None]:
        nonlocal current
        for current in files:
            yield from read_lines(current)

    try:
        with closing(lines()) as every:
            return _read(every, options, sized)
    except UsageError as error:
        raise UsageError(f"cannot read {_name(current)}: {error}") from None


def read_trace(path: str, options: TraceOptions, sized: bool = True) -> Trace:
    """Like `examine_trace`, but it warns on standard error of any lines skipped."""
    reading = examine_trace(path, options, sized)
    if reading.skipped:
        warn(f"{_name(path)}: {reading.skipped}")
    return reading.trace
