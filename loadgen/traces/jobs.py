"""From rows of text to the columns of a trace. A row is taken whole or not at all."""

import re
from array import array
from collections.abc import Sequence

import numpy as np

from sizewise.errors import UsageError, quoted
from sizewise.loadgen.traces import names
from sizewise.loadgen.traces.cells.arrivals import Counters, Dates, arrivals
from sizewise.loadgen.traces.cells.numbers import Numbers, in_seconds, is_counter
from sizewise.loadgen.traces.columns import ABSENT, check_has_size, choose_columns, is_bytes
from sizewise.loadgen.traces.options import TraceOptions
from sizewise.loadgen.traces.requests import Requests
from sizewise.loadgen.traces.table import Meaning, Row, Table
from sizewise.loadgen.traces.trace import Log, Trace

_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
_FRACTION = re.compile(r"\d[.,]\d+(Z|[-+ ].*)?$|^\d{13}")
_MARKS = {"point": ".", "comma": ",", None: None}
_YEARS = 10 * 365 * 86400


class Jobs:
    def __init__(self, table: Table, sample: Sequence[Row], options: TraceOptions, sized: bool) -> None:
        """Unless they must be `sized`, a size that cannot be told is 0."""
        meaning = table.meaning or Meaning(waits=False)
        self._only = meaning.only and (meaning.only[0], re.compile(meaning.only[1]).fullmatch, meaning.only[2])
        sample = [row for row in sample if not self._only or self._only[1](row.get(self._only[0], ""))] or sample
        self.columns = columns = choose_columns(table, sample, options)
        self._sized, self.stamp = sized, options.stamp or meaning.stamp or "start"
        if sized:
            check_has_size(table, columns, options)
        self._choose_clock(table, sample, options)
        timed = columns.keys() - {"server", "status", "method", "target", "query", "date"}
        cells = {role: [cell for row in sample if (cell := self._cell(row, role))] for role in timed}
        self._numbers = {role: Numbers(cells[role], _MARKS[options.decimal], table.decimal) for role in timed}

        size, total = columns.get("size", ""), columns.get("total", "")
        self.size_unit = options.size_unit or meaning.unit_of(size) or names.unit_of(size)
        self.counted = names.counted_in(size) if not self.size_unit else None
        if not (options.size_unit or options.size_column) and is_bytes(size, table, sample):
            self.size_unit, self.counted = None, "bytes"
        elif table.format == "w3c" and not self.size_unit and any("." in cell for cell in cells.get("size", ())):
            self.size_unit = 1.0  # As the W3C has it. Those who write milliseconds write whole numbers.
        self._total_unit = None if self.counted else meaning.unit_of(total)
        self._less = meaning.less if size in meaning.roles.get("size", "").split() else ()
        self._waits = meaning.waits if table.meaning else not names.is_work(size)
        self._clocks: dict[str, Dates | Counters] = {}
        for role in columns.keys() & {"time", "end"} if "time" in columns else ():
            unit = options.time_unit or meaning.unit_of(columns[role]) or names.unit_of(columns[role])
            self._clocks[role] = arrivals(cells[role], self._numbers[role], unit, options.date_order)
        self.arrivals = self._clocks.get("time")
        if sized and size and self.arrivals and not self.counted:
            _check_plausible(size, cells["size"], self.size_unit)
        self.sizes, self._totals, self._slots, self._values = array("d"), array("f"), array("q"), array("d")
        self._requests, self._servers, self._server_numbers = Requests(), array("I"), dict[str, int]()

    def add(self, row: Row) -> str | None:
        """Take the row, or say why not."""
        columns, role = self.columns, "size"
        if self._only and not self._only[1](row.get(self._only[0], "")):
            return self._only[2]
        if "status" in columns and row.get(columns["status"]) == "101":
            return "status 101: a WebSocket, not a job"
        try:
            size = self._size(row) if "size" in columns else 0.0
            slots = self._positive(row, role := "slots") if "slots" in columns else 1
            if slots % 1 or slots > 2**31:
                raise ValueError(slots)
            value = self._positive(row, role := "value") if "value" in columns else 1.0
            if "end" in self._clocks:
                size = self._clocks[role := "end"].read(self._cell(row, role))
                if (size := size - self._clocks[role := "time"].read(self._cell(row, role))) < 0:
                    return "it ends before it starts"
            if self.arrivals:
                self.arrivals.add(self._cell(row, role := "time"))
        except UsageError:
            raise
        except ValueError:
            return f"bad {role}" if self._cell(row, role) else f"no {role}"
        self.sizes.append(size)
        if "slots" in columns:
            self._slots.append(int(slots))
        if "value" in columns:
            self._values.append(value)
        self._describe(row, size)
        return None

    def _describe(self, row: Row, size: float) -> None:
        columns = self.columns
        if self._total_unit:
            try:
                total = float(row[columns["total"]]) * self._total_unit
            except (KeyError, ValueError):
                total = size
            self._totals.append(total if size < total < _YEARS else size)
        if "server" in columns:
            name = row.get(columns["server"], "").rpartition(" ")[2]  # The last that nginx tried.
            self._servers.append(self._server_numbers.setdefault(name, len(self._server_numbers)))
        if "target" in columns:
            text = row.get(columns["target"], "")
            if "query" in columns and (query := self._cell(row, "query")):
                text += "?" + query.removeprefix("?")
            self._requests.add(
                f"{row.get(columns['method'], '')} {text}" if "method" in columns and " " not in text else text
            )

    def trace(self) -> Trace:
        jobs, columns = len(self.sizes), self.columns
        trace = Trace(
            sizes=self.sizes,
            slots=self._slots if self._slots.count(1) < len(self._slots) else None,
            values=self._values if self._values.count(1) < len(self._values) else None,
            counted=self.counted,
            rows=array("I", range(jobs)),
        )
        responses = None if self.counted else np.asarray(self._totals or self.sizes)
        stamps = np.asarray(self.arrivals.times()) if self.arrivals else None
        log = Log(
            requests=self._requests if "target" in columns else None,
            servers=np.asarray(self._servers) if len(self._server_numbers) > ("" in self._server_numbers) else None,
            responses=responses,
            stamps=stamps,
            ends=self.stamp == "end" and responses is not None,
            waits=self._waits,
        )
        return trace.of_log(log)

    def _choose_clock(self, table: Table, sample: Sequence[Row], options: TraceOptions) -> None:
        """A time of day goes with the column `date`. An envelope's stamp is used if it is the only one or the
        finer."""
        time = self.columns.get("time")
        dates = [column for column in table.columns if names.plain(column) == "date" and column != time]
        if time and dates and any(_TIME_OF_DAY.match(row.get(time, "")) for row in sample):
            self.columns["date"] = dates[0]
        elif "logged" in table.columns and not options.time_column and "end" not in self.columns:
            own, outer = (
                any(_FRACTION.search(row.get(each, "")) for row in sample) for each in (time or "", "logged")
            )
            if (outer and not own) or (not time and any(row.get("logged") for row in sample)):
                self.columns["time"], self.stamp = "logged", options.stamp or "end"

    def _cell(self, row: Row, role: str) -> str:
        cell = row.get(self.columns[role], "").strip()
        if cell in ABSENT:
            return ""
        return f"{self._cell(row, 'date')} {cell}" if role == "time" and "date" in self.columns else cell

    def _size(self, row: Row) -> float:
        cell = self._cell(row, "size")
        if not (cell or self._sized):
            return 0.0
        number, has_unit = self._numbers["size"].quantity(cell)
        for column in self._less:
            number -= float(row[column])
        if number < 0:
            raise ValueError(cell)
        if has_unit or self.counted or not number:
            return abs(number)
        if not self.size_unit:
            if not self._sized:
                return 0.0
            raise UsageError(
                f"{quoted(cell)} in column {quoted(self.columns['size'])} has no known unit: "
                "give --size-unit, such as 1s, 1ms or 1us"
            )
        if (seconds := in_seconds(number, self.size_unit)) > 1e20:
            raise ValueError(cell)
        return seconds

    def _positive(self, row: Row, role: str) -> float:
        """Slots or a value: 1 where the row has none."""
        if not (cell := self._cell(row, role)):
            return 1.0
        if (number := self._numbers[role].number(cell)) <= 0:
            raise ValueError(cell)
        return number


def _check_plausible(column: str, cells: Sequence[str], unit: float | None) -> None:
    if numbers := [float(cell) for cell in cells if re.fullmatch(r"[0-9]{1,20}(\.[0-9]+)?", cell)]:
        low, high = min(numbers), max(numbers)
        if low * (unit or 0) > _YEARS or (len(numbers) > 4 and low > 1e9 and low < high < 1.001 * low):
            what = "Unix times"
        elif is_counter(numbers) and not names.is_work(column):
            what = "a counter"
        else:
            return
        raise UsageError(
            f"column {quoted(column)} holds {what} ({', '.join(cells[:3])}…), not sizes: "
            "name another with --size-column, name end times with --end-column, or give --log-format"
        )
