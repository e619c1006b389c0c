"""CSV and its kin: finding the delimiter and the header, and splitting rows."""

import csv
import re
import statistics
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice

from sizewise.loadgen.traces import names
from sizewise.loadgen.traces.lines import MAX_LINE, Line
from sizewise.loadgen.traces.table import Row, Table

DELIMITERS = "\t;|,"
"""The comma is last because it also stands in numbers."""

_HEADER_WITHIN = 50
_CELL_LINES = 1000
_NUMERIC = re.compile(r"\s*[-+]?[.,]?\d")

csv.field_size_limit(max(MAX_LINE, csv.field_size_limit()))


def _kept(lines: Iterable[Line], taken: list[Line]) -> Iterator[str]:
    yield taken[0][1] + "\n"
    for line in lines:
        taken.append(line)
        yield line[1] + "\n"


def _records(source: Iterable[Line], delimiter: str) -> Iterator[tuple[Line, list[str]]]:
    """A quoted cell may span lines, but a stray quote must not swallow the rows below it."""
    lines = iter(source)
    for line in lines:
        if '"' not in line[1]:
            yield line, line[1].split(delimiter)
            continue
        taken = [line]
        texts = _kept(islice(lines, _CELL_LINES), taken)
        try:
            yield line, next(csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            for each in taken:
                yield each, next(csv.reader([each[1]], delimiter=delimiter, skipinitialspace=True))


def _layout(head: Sequence[Line], delimiters: str, named: Collection[str]) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line and its cells. With no header, line 0 and nameless columns."""
    wanted = {names.plain(name) for name in named if not name.isdecimal()}
    layouts = []
    for delimiter in delimiters:
        records = list(_records(head[:_HEADER_WITHIN], delimiter))
        width = statistics.mode(len(cells) for _, cells in reversed(records))
        layouts.append(((0, width > 1, False, 0), (delimiter, 0, [""] * width)))
        in_data = False
        for (number, _), cells in records:
            filled = [cell for cell in cells if cell.strip()]
            known = sum(names.is_usual(cell) or names.plain(cell) in wanted for cell in filled[:1000])
            fits = len(cells) >= width
            in_data |= fits and any(_NUMERIC.match(cell) for cell in cells)
            if known or not in_data:
                layouts.append(((known, len(cells) > 1 and fits, fits, len(filled)), (delimiter, number, cells)))
    return max(layouts, key=lambda layout: layout[0])[1]


def _distinct(header: list[str]) -> list[str]:
    """A nameless column goes by its number, and so in part does one whose name is repeated."""
    header = [" ".join(cell.split()) for cell in header]
    uses = Counter(header)
    return [str(n) if not name else f"{name}#{n}" if uses[name] > 1 else name for n, name in enumerate(header, 1)]


def delimited(head: Sequence[Line], delimiters: str, named: Collection[str]) -> Table:
    """`named` are the columns that flags name, which mark the header as the usual names do."""
    delimiter, header_line, header = _layout(head, delimiters, named)
    columns = _distinct(header)
    width = len(columns)

    def split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
        for line, cells in _records(lines, delimiter):
            if line[0] <= header_line:
                if line[0] < header_line and len(cells) == width and _NUMERIC.match(cells[0]):
                    yield line, "above the header"  # Anything else up there is a title.
            elif len(cells) > width and "".join(cells[width:]).strip():
                yield line, "more cells than columns"
            elif "".join(cells).strip():
                yield line, dict(zip(columns, cells, strict=False))

    return Table(
        format="tsv" if delimiter == "\t" and width > 1 else "csv",
        columns=columns,
        split=split,
        decimal="," if delimiter == ";" else ".",
    )
