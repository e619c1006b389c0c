"""Numbers as spreadsheets write them: 1234.5, 1,234.5, 1.234,5 or 1 234,5, perhaps with a unit of time.

A cell that makes no sense raises ValueError, and costs its row. One that makes sense in two ways raises
UsageError, and stops the reading.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

from sizewise.errors import UsageError, quoted
from sizewise.loadgen.traces.names import UNITS

_LARGEST = 1e20
"""Above Unix time in nanoseconds, and far below where a sum of squares overflows."""

_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_DIGITS = re.compile(r"\s*[-+]?([\d.,]+)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:(?:,\d\d)*[,'’\s]\d{3})+(?:\.\d*)?")
_SWAP_MARKS = str.maketrans(".,", ",.")
_SUFFIXES = {**UNITS, "m": 60.0, "d": 86400.0}
_WITH_UNIT = re.compile(r"(.*\d)\s?([^\W\d_]+)")
_MINUTES = re.compile(r"(?:(\d{1,6})h)?(\d{1,6})m([\d.]+)")
_STOPWATCH = re.compile(r"(?:(\d{1,5})-)?(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")


def _mark_shown(cell: str) -> str | None:
    """The decimal mark that a cell proves."""
    match = _DIGITS.match(cell)
    marks: list[str] = re.findall("[.,]", match[1]) if match and not _EITHER.fullmatch(match[1]) else []
    if not marks:
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else marks[-1].translate(_SWAP_MARKS)


def in_seconds(number: float, unit: float) -> float:
    # Dividing gives the float nearest to 0.009 for 9 ms; multiplying by 1e-3 does not.
    return number / (1 / unit) if unit < 1 else number * unit


def is_counter(numbers: Sequence[float]) -> bool:
    """Whether they are whole, and rise from line to line as no sizes would."""
    rises = sum(after > before for before, after in pairwise(numbers))
    return len(numbers) >= 12 and rises >= 0.9 * (len(numbers) - 1) and not any(each % 1 for each in numbers)


class Numbers:
    """The reader of one column. Its decimal mark is `mark`, else the one that most of `sample` shows."""

    def __init__(self, sample: Iterable[str], mark: str | None, usual: str) -> None:
        shown = [each for cell in sample if (each := _mark_shown(cell.partition(", ")[0]))]
        self._mark = mark or (max(".,", key=shown.count) if shown else None)
        self._usual = usual

    def number(self, cell: str) -> float:
        if not self._mark and ("." in cell or "," in cell):
            self._mark = _mark_shown(cell) or self._assumed_mark(cell)
        if self._mark == ",":
            cell = cell.translate(_SWAP_MARKS)
        try:
            number = float(cell)
        except ValueError:
            if not _GROUPED.fullmatch(cell):
                raise
            number = float(re.sub(r"[,'’\s]", "", cell))
        if not abs(number) < _LARGEST:
            raise ValueError(cell)
        return number

    def quantity(self, cell: str) -> tuple[float, bool]:
        """A number, and whether it is seconds because the cell has its own unit: 25ms or 0:01:30."""
        if cell.isdecimal() and len(cell) < 20:
            return float(cell), False
        if ", " in cell or " : " in cell:  # nginx lists a time for each upstream that it tried.
            return sum(self.number(each) for each in re.split(", | : ", cell) if each != "-"), False
        if cell[-1:].isalpha() and (match := _WITH_UNIT.fullmatch(cell)):
            if unit := _SUFFIXES.get(match[2].casefold()):
                whole = _MINUTES.fullmatch(match[1])  # As Go writes 1m30.5s.
                minutes, rest = (60 * int(whole[1] or 0) + int(whole[2]), whole[3]) if whole else (0, match[1])
                return 60 * minutes + in_seconds(self.number(rest), unit), True
        elif ":" in cell and (match := _STOPWATCH.fullmatch(cell)):
            hours = 24 * int(match[1] or 0) + int(match[2])
            return hours * 3600 + int(match[3]) * 60 + float(match[4].replace(",", ".")), True
        return self.number(cell), False

    def _assumed_mark(self, cell: str) -> str | None:
        if not _EITHER.fullmatch(cell.lstrip("+-")):
            return None
        if self._usual not in cell:
            raise UsageError(
                f"the mark in {quoted(cell)} could set off decimals or thousands: "
                "give --decimal point or --decimal comma"
            )
        return self._usual
