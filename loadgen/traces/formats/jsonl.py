"""JSON Lines: one object a line. A nested key is the column `outer.inner`."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from loadgen.traces.lines import Line
from loadgen.traces.table import Row, Table

# Numbers stay text, so that 25 and "25" are one thing from here on.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False).decode


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    row = {}
    for key, value in record.items():
        if isinstance(value, dict):
            row.update(_flat(value, f"{prefix}{key}."))
        else:
            row[prefix + key] = "" if value is None else str(value)
    return row


def _row(text: str) -> Row | str:
    try:
        if isinstance(record := _decode(text), dict):
            return _flat(record)
    except (ValueError, RecursionError):
        pass
    return "not a JSON object"


def _split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    return ((line, _row(line[1])) for line in lines)


def is_jsonl(text: str) -> bool:
    return not isinstance(_row(text), str)


def jsonl(head: Sequence[Line]) -> Table:
    keys = (key for _, row in _split(head) if not isinstance(row, str) for key in row)
    return Table(format="jsonl", columns=list(dict.fromkeys(keys)), split=_split)
