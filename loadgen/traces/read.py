"""Reading a CSV file whose columns are named."""

import csv
from array import array
from pathlib import Path

from loadgen.traces.options import TraceOptions
from loadgen.traces.trace import Trace
from sizewise.errors import UsageError, quoted
from sizewise.units import parse_time


def read_trace(path: str, options: TraceOptions) -> Trace:
    time, size, unit = options.time_column or "time", options.size_column or "size", options.size_unit or 1.0
    try:
        with Path(path).open(encoding="utf-8-sig", newline="") as file:
            jobs = sorted((float(row.get(time, 0)), parse_time(row[size])) for row in csv.DictReader(file))
        times = array("d", (time - jobs[0][0] for time, _ in jobs))
    except (OSError, KeyError, ValueError) as error:
        raise UsageError(f"cannot read {quoted(path)}: {error}") from None
    return Trace(sizes=array("d", (size * unit for _, size in jobs)), times=times)
