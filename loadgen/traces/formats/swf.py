"""The Standard Workload Format of the Parallel Workloads Archive: 18 numbers a job, and -1 for unknown."""

import re
from collections.abc import Iterable, Iterator, Sequence

from sizewise.loadgen.traces.lines import Line
from sizewise.loadgen.traces.table import Row, Table

SWF = re.compile(r"\s*(?:-?[\d.]++\s++){17}-?[\d.]++\s*$")

_FIELDS = ("job", "submit", "wait", "run", "processors", "cpu", "memory", "requested_processors", "requested")


def _split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    for line in lines:
        cells = line[1].split()
        if not cells or cells[0].startswith(";"):
            continue
        if len(cells) < 18:
            yield line, "fewer than 18 fields"
            continue
        row = {name: "" if cell == "-1" else cell for name, cell in zip(_FIELDS, cells, strict=False)}
        row["processors"], row["ending"] = row["processors"] or row["requested_processors"], cells[10]
        yield line, row


def swf(_head: Sequence[Line]) -> Table:
    return Table(format="swf", columns=_FIELDS, split=_split)
