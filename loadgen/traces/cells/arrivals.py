"""The time column: dates, Unix times or offsets, whichever most of its first cells are."""

import math
import re
import statistics
from array import array
from collections.abc import Sequence
from contextlib import suppress

from sizewise.errors import UsageError, quoted
from sizewise.loadgen.traces.cells.dates import Readings, parse_date
from sizewise.loadgen.traces.cells.numbers import Numbers, in_seconds

_UNIX_UNITS = ((1e17, 1e-9), (1e14, 1e-6), (1e11, 1e-3), (1e8, 1.0))
"""The least Unix time in each unit: all are in 1973."""
_SPREADSHEET_DAYS = (40_000, 55_000)
"""2009 to 2050, in days since 1900."""
_NUMERIC = re.compile(r"\d+(?:[.,]\d*)?")
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d")


def _is_date(cell: str) -> bool:
    with suppress(ValueError):
        # ISO 8601 would also see a date in many a Unix time.
        return bool(_COMPACT_DATE.fullmatch(cell) or (not _NUMERIC.fullmatch(cell) and parse_date(cell)))
    return False


def _parse(cell: str) -> Readings:
    return parse_date(f"{cell[:8]}T{cell[8:]}" if len(cell) == 14 and _COMPACT_DATE.fullmatch(cell) else cell)


def _either_way(cell: str) -> UsageError:
    return UsageError(
        f"the day and the month in {quoted(cell)} could be either way round: "
        "give --date-order day-first or --date-order month-first"
    )


class Dates:
    """Whether the day or the month comes first may show only on the last line, so both readings are kept."""

    kind, unit = "dates", None

    def __init__(self, order: str | None) -> None:
        self._readings = array("d"), array("d")
        self._possible = [order != "month-first", order != "day-first"]
        self._doubtful = ""

    def read(self, cell: str) -> float:
        first, second = _parse(cell)
        if first != second and None not in (first, second) and all(self._possible):
            raise _either_way(cell)
        return first if first is not None and (self._possible[0] or second is None) else second or 0.0

    def add(self, cell: str) -> None:
        first, second = _parse(cell)
        if first != second:
            possible = [self._possible[0] and first is not None, self._possible[1] and second is not None]
            if not any(possible):
                raise ValueError(cell)
            self._possible, self._doubtful = possible, self._doubtful or cell
        self._readings[0].append(first or 0.0)
        self._readings[1].append(second or 0.0)

    def times(self) -> "array[float]":
        # Only the gaps between arrivals matter, and within one day those are the same in either order.
        if all(self._possible) and self._doubtful:
            shift = self._readings[0][0] - self._readings[1][0]
            if any(abs(first - second - shift) > 1 for first, second in zip(*self._readings, strict=True)):
                raise _either_way(self._doubtful)
        return self._readings[self._possible.index(True)]


class Counters:
    """Unix times, whose magnitude shows their unit, or offsets, which are seconds unless `unit` is given."""

    def __init__(self, sample: Sequence[str], numbers: Numbers, unit: float | None) -> None:
        self._numbers, self._times = numbers, array("d")
        seen = []
        for cell in sample:
            with suppress(ValueError):
                number, has_unit = numbers.quantity(cell)
                seen += [] if has_unit else [number]
        typical = statistics.median(seen or [0])
        unix_unit = next((each for least, each in _UNIX_UNITS if typical >= least), None)
        self.unit = unit or unix_unit or 1.0
        self.kind = "Unix time" if self.unit == unix_unit else "offsets"
        # Among Unix times, a stray 0 would stretch the trace over decades.
        self._bounds = (typical / 2, typical * 2) if self.kind == "Unix time" else (-math.inf, math.inf)
        low, high = _SPREADSHEET_DAYS
        if not unit and low < typical < high and max(seen) - min(seen) < 31 and any(x % 1 for x in seen):
            raise UsageError(
                f"times such as {typical:.5f} could be seconds or a spreadsheet's days: "
                "give --time-unit 1s or --time-unit 1d"
            )

    def read(self, cell: str) -> float:
        number, has_unit = self._numbers.quantity(cell)
        if not self._bounds[0] < number < self._bounds[1]:
            raise ValueError(cell)
        return number if has_unit else in_seconds(number, self.unit)

    def add(self, cell: str) -> None:
        self._times.append(self.read(cell))

    def times(self) -> "array[float]":
        return self._times


def arrivals(sample: Sequence[str], numbers: Numbers, unit: float | None, order: str | None) -> Dates | Counters:
    if sum(map(_is_date, sample)) > len(sample) / 2:
        return Dates(order)
    return Counters(sample, numbers, unit)
