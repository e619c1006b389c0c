"""Lines that name their fields: `key=value` with any separator, LTSV, and the W3C's header of fields."""

import re
from collections.abc import Iterable, Iterator, Sequence

from sizewise.loadgen.traces.formats.templates import QUOTED
from sizewise.loadgen.traces.lines import Line
from sizewise.loadgen.traces.table import Row, Split, Table

_PAIR = re.compile(rf'(?<![^\s,;|&\[{{(])([A-Za-z_@][\w.-]*+)=(?:"({QUOTED})"|(/[^\s,;|]*+|[^\s,;|&]*+))')
_LABELLED = re.compile(r"(?:^|\t)([A-Za-z_@][\w.-]*+):()([^\t]*+)")
_CELL = re.compile(r'(?:"[^"]*+")++(?!\S)|\S++')
_FIELDS = "#Fields:"


def pairs_in(text: str) -> Row:
    found = max(_PAIR.findall(text), _LABELLED.findall(text) if "\t" in text else [], key=len)
    row = {key: in_quotes or bare for key, in_quotes, bare in found}
    return row | {"time": row["time"].strip("[]")} if row.get("time", "").startswith("[") else row


def has_pairs(text: str) -> bool:
    """Most of the line, so that a CSV file with a query in it does not pass."""
    return len(row := pairs_in(text)) > 1 and sum(len(key) + len(row[key]) + 2 for key in row) > 0.45 * len(text)


def _split_pairs(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    return ((line, pairs_in(line[1]) or "no key=value") for line in lines)


def _split_w3c(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    fields: list[str] = []
    for line in lines:
        if line[1].startswith(_FIELDS):  # It comes again whenever the server restarts, and may have changed.
            fields = line[1].split()[1:]
        elif not line[1].startswith("#"):
            cells = line[1].split("\t") if "\t" in line[1] else _CELL.findall(line[1])
            cells = [cell.strip('"') for cell in cells] if '"' in line[1] else cells
            yield (
                line,
                dict(zip(fields, cells, strict=True)) if len(cells) == len(fields) else "not as #Fields says",
            )


def named_by_rows(name: str, split: Split, head: Sequence[Line]) -> Table:
    keys = (key for _, row in split(head) if not isinstance(row, str) for key in row)
    return Table(format=name, columns=list(dict.fromkeys(keys)), split=split)


def pairs(head: Sequence[Line]) -> Table:
    return named_by_rows("key=value", _split_pairs, head)


def w3c(head: Sequence[Line]) -> Table | None:
    return (
        named_by_rows("w3c", _split_w3c, head) if any(text.startswith(_FIELDS) for _, text in head[:50]) else None
    )
