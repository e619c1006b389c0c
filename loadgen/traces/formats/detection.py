"""Telling a trace's format from its first lines."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from loadgen.traces import names
from loadgen.traces.formats.delimited import DELIMITERS, delimited
from loadgen.traces.formats.jsonl import is_jsonl, jsonl
from loadgen.traces.formats.swf import SWF, swf
from loadgen.traces.formats.weblogs import ACCESS, HAPROXY, access, haproxy
from loadgen.traces.lines import Line
from loadgen.traces.options import TraceOptions
from loadgen.traces.table import Row, Table
from sizewise.errors import UsageError

# Each format's test of one line, and its table. A file that is none of these is delimited.
_FORMATS: dict[str, tuple[Callable[[str], object], Callable[[Sequence[Line]], Table]]] = {
    "jsonl": (is_jsonl, jsonl),
    "haproxy": (HAPROXY.search, haproxy),
    "nginx": (ACCESS.search, access),
    "swf": (SWF.match, swf),
}
_FORMAT = 1
"""The newest format of our own logs and records."""
_VERSION = re.compile(r"\s*(\d{1,9})")


def _detect(head: Sequence[Line]) -> str:
    texts = [text for _, text in head if not text.startswith(";")]
    votes = {name: sum(bool(fits(text)) for text in texts) for name, (fits, _) in _FORMATS.items()}
    best = max(votes, key=votes.__getitem__)
    # A syslog file may hold far more lines of other programs than of the server.
    if votes[best] > len(texts) / 20:
        return best
    if "".join("".join(texts[:2]).split()).startswith(("[{", '{"')):
        raise UsageError("it is not JSON Lines, one whole object a line: `jq -c '.[]'` converts an array")
    return "csv"


def _recognised(table: Table, head: Sequence[Line]) -> Table:
    """What more we know of a table that is our own access log or records. Any other stays as it is."""
    columns = {names.plain(column): column for column in table.columns}
    if "format" not in columns or not columns.keys() & {"work", "setup"}:
        return table

    def split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
        for line, row in table.split(lines):
            version = None if isinstance(row, str) else _VERSION.match(row.get(columns["format"], ""))
            if version and int(version[1]) > _FORMAT:
                raise UsageError(
                    f"line {line[0]} is in format {version[1]}, "
                    f"but this Sizewise reads format {_FORMAT}: upgrade it"
                )
            yield line, row

    ours = replace(
        table,
        format="sizewise access log" if table.format == "jsonl" else "sizewise records",
        split=split,
        roles={"size": columns.get("work", "")},  # `size` is only what was declared.
        units={columns[name]: 1.0 for name in ("queue", "service", "response") if name in columns},
    )
    ours.rows(head)  # A newer format is refused before its columns are found wanting.
    return ours


def table_of(head: Sequence[Line], options: TraceOptions) -> Table:
    name = "nginx" if options.format == "apache" else options.format or _detect(head)
    if name in _FORMATS:
        table = _FORMATS[name][1](head)
    else:
        named = [column for column in (options.time_column, options.size_column) if column]
        table = delimited(head, "\t" if name == "tsv" else DELIMITERS, named)
    if not table.columns:
        raise UsageError(f"none of its first lines is in --format {options.format}")
    return _recognised(table, head)
