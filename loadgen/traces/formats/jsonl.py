"""JSON: one object a line, or whole documents. A nested key is the column `outer.inner`."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from sizewise.loadgen.traces.formats.pairs import named_by_rows
from sizewise.loadgen.traces.lines import Line
from sizewise.loadgen.traces.table import Row, Table

# Numbers stay text, so that 25 and "25" are one thing from here on.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_HOLDERS = frozenset(("resourceSpans", "scopeSpans", "spans", "data", "batches", "items", "entries", "records"))
"""Keys of lists of records, or of further holders."""
_OPENING = re.compile(r"\s*(\[\s*)*\{")
_BETWEEN = re.compile(r"[\s,\[\]]*")


def _flat(record: dict[str, Any], prefix: str = "") -> Row:
    row = {}
    for key, value in record.items():
        if type(value) is str:
            row[prefix + key] = value
        elif isinstance(value, dict):
            row.update(_flat(value, f"{prefix}{key}."))
        elif key in ("attributes", "tags") and isinstance(value, list):  # Of a span.
            for each in value:
                if isinstance(each, dict):
                    inner = each.get("value")
                    row[str(each.get("key"))] = str(
                        next(iter(inner.values()), "") if isinstance(inner, dict) else inner
                    )
        else:
            row[prefix + key] = "" if value in (None, []) else str(value)
    return row


def _rows(record: dict[str, Any]) -> list[Row]:
    for key in () if _HOLDERS.isdisjoint(record) else _HOLDERS & record.keys():
        if isinstance(inner := record[key], list) and inner and all(isinstance(each, dict) for each in inner):
            return [row for each in inner for row in _rows(each)]
    return [_flat(record)]


def _split_lines(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    for line in lines:
        try:
            rows: Sequence[Row | str] = (
                _rows(record) if isinstance(record := _DECODER.decode(line[1]), dict) else ()
            )
        except (ValueError, RecursionError):
            rows = ()
        for row in rows or ["not a JSON object"]:
            yield line, row


def _split_documents(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    """Objects one after another, in an array or not, over any number of lines."""
    text, source, wanted = "", iter(lines), 1
    while more := list(islice(source, wanted)):
        text, start = "\n".join([text, *(each for _, each in more)]), 0
        try:
            while between := _BETWEEN.match(text, start):
                record, start = _DECODER.raw_decode(text, between.end())
                for row in _rows(record) if isinstance(record, dict) else ["not a JSON object"]:
                    yield (more[-1][0], text[between.end() : between.end() + 100]), row
        except (ValueError, RecursionError):  # Perhaps the rest is yet to come.
            text, wanted, last = text[start:], 1 if start else 2 * wanted, more[-1][0]
    if not _BETWEEN.fullmatch(text):
        yield (last, text.lstrip(", \n")[:100]), "JSON that is broken, and all that follows"


def is_jsonl(text: str) -> bool:
    return text.lstrip().startswith("{") and not isinstance(next(_split_lines([(0, text)]))[1], str)


def is_document(head: Sequence[Line]) -> bool:
    return bool(_OPENING.match("".join(text[:50] for _, text in head[:4]))) and not any(
        is_jsonl(text) for _, text in head[:3] if not head[0][1].lstrip().startswith("[")
    )


def jsonl(head: Sequence[Line]) -> Table:
    return named_by_rows("jsonl", _split_lines, head)


def documents(head: Sequence[Line]) -> Table:
    return named_by_rows("json", _split_documents, head)
