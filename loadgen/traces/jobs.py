"""From rows of text to the columns of a trace. A row is taken whole or not at all."""

import re
from array import array
from collections.abc import Sequence

import numpy as np

from loadgen.traces import names
from loadgen.traces.cells.arrivals import arrivals
from loadgen.traces.cells.numbers import Numbers, in_seconds
from loadgen.traces.columns import choose_columns
from loadgen.traces.options import TraceOptions
from loadgen.traces.table import Row, Table
from loadgen.traces.trace import Trace, picked
from sizewise.errors import UsageError, quoted

_ABSENT = frozenset(("", "-", "-1", "null", "NULL", "None", "NA", "N/A", "n/a", "NaN", "nan"))
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
_MARKS = {"point": ".", "comma": ",", None: None}


class Jobs:
    def __init__(self, table: Table, sample: Sequence[Row], options: TraceOptions) -> None:
        self.columns = choose_columns(table, options)
        self._join_date(table, sample)
        cells = {role: [cell for row in sample if (cell := self._cell(row, role))] for role in self.columns}
        mark = _MARKS[options.decimal]
        self._numbers = {role: Numbers(cells[role], mark, table.decimal) for role in self.columns}

        size = self.columns["size"]
        self.size_unit = options.size_unit or table.units.get(size) or names.unit_of(size)
        self.counted = names.counted_in(size) if not self.size_unit else None
        self.arrivals = None
        if time := self.columns.get("time"):
            unit = options.time_unit or table.units.get(time) or names.unit_of(time)
            self.arrivals = arrivals(cells["time"], self._numbers["time"], unit, options.date_order)
        self.sizes, self._slots, self._values = array("d"), array("q"), array("d")

    def add(self, row: Row) -> str | None:
        """Take the row, or say why not."""
        role = "size"
        try:
            size = self._size(self._cell(row, role))
            slots = self._positive(row, role := "slots")
            if slots % 1 or slots > 2**31:
                raise ValueError(slots)
            value = self._positive(row, role := "value")
            if self.arrivals:
                self.arrivals.add(self._cell(row, role := "time"))
        except UsageError:
            raise
        except ValueError:
            return f"bad {role}" if self._cell(row, role) else f"no {role}"
        self.sizes.append(size)
        self._slots.append(int(slots))
        self._values.append(value)
        return None

    def trace(self) -> Trace:
        times, order = None, np.arange(len(self.sizes))
        if self.arrivals:
            logged = np.asarray(self.arrivals.times())
            order = np.argsort(logged, kind="stable")
            times = array("d", (logged[order] - logged.min()).tobytes())
        jobs = len(self.sizes)
        return Trace(
            sizes=picked(self.sizes, order),
            times=times,
            slots=picked(self._slots, order) if self._slots.count(1) < jobs else None,
            values=picked(self._values, order) if self._values.count(1) < jobs else None,
            counted=self.counted,
        )

    def _join_date(self, table: Table, sample: Sequence[Row]) -> None:
        """A time of day goes with the column `date`, if there is one."""
        time = self.columns.get("time")
        dates = [column for column in table.columns if names.plain(column) == "date" and column != time]
        if time and dates and any(_TIME_OF_DAY.match(row.get(time, "")) for row in sample):
            self.columns["date"] = dates[0]

    def _cell(self, row: Row, role: str) -> str:
        cell = row.get(self.columns[role], "").strip()
        if cell in _ABSENT:
            return ""
        return f"{self._cell(row, 'date')} {cell}" if role == "time" and "date" in self.columns else cell

    def _size(self, cell: str) -> float:
        number, has_unit = self._numbers["size"].quantity(cell)
        if number < 0:
            raise ValueError(cell)
        if has_unit or self.counted or not number:
            return abs(number)
        if not self.size_unit:
            raise UsageError(
                f"{quoted(cell)} in column {quoted(self.columns['size'])} has no known unit: "
                "give --size-unit, such as 1s, 1ms or 1us"
            )
        if (seconds := in_seconds(number, self.size_unit)) > 1e20:
            raise ValueError(cell)
        return seconds

    def _positive(self, row: Row, role: str) -> float:
        """Slots or a value: 1 where the row has none."""
        if role not in self.columns or not (cell := self._cell(row, role)):
            return 1.0
        if (number := self._numbers[role].number(cell)) <= 0:
            raise ValueError(cell)
        return number
