"""Telling a trace's format from its first lines."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from sizewise.errors import UsageError
from sizewise.loadgen.traces import names
from sizewise.loadgen.traces.formats.delimited import DELIMITERS, delimited
from sizewise.loadgen.traces.formats.envelopes import Envelope
from sizewise.loadgen.traces.formats.jsonl import documents, is_document, is_jsonl, jsonl
from sizewise.loadgen.traces.formats.known import DIALECTS, LINES
from sizewise.loadgen.traces.formats.pairs import has_pairs, pairs, w3c
from sizewise.loadgen.traces.formats.rails import COMPLETED, rails
from sizewise.loadgen.traces.formats.swf import SWF, swf
from sizewise.loadgen.traces.formats.templates import from_format_string, pattern_of, positional
from sizewise.loadgen.traces.formats.text import free_text, is_request
from sizewise.loadgen.traces.formats.weblogs import ACCESS, access
from sizewise.loadgen.traces.lines import Line
from sizewise.loadgen.traces.options import TraceOptions
from sizewise.loadgen.traces.table import Meaning, Row, Table

_Format = tuple[Callable[[str], object], Callable[[Sequence[Line]], Table]]
"""A test of one line, and the table for a file of such lines."""


def _by_position(name: str, template: str) -> _Format:
    pattern, columns = pattern_of(template)
    return pattern.search, lambda _: positional(name, pattern, columns)


# The most particular first. A file that is none of these is delimited.
_FORMATS: dict[str, _Format] = {
    "jsonl": (is_jsonl, jsonl),
    **{name: _by_position(name, template) for name, template in LINES.items()},
    "nginx": (ACCESS.search, access),
    "rails": (COMPLETED.search, rails),
    "swf": (SWF.match, swf),
    "key=value": (has_pairs, pairs),
}
_FORMAT = 1
"""The newest format of our own logs and records."""
_VERSION = re.compile(r"\s*(\d{1,9})")


def _detect(head: Sequence[Line]) -> str:
    texts = [text[:8192] if text[:1] != "{" else text for _, text in head if not text.startswith(";")]
    votes = {name: sum(bool(fits(text)) for text in texts) for name, (fits, _) in _FORMATS.items()}
    if votes["rails"] > max(votes["jsonl"], votes["nginx"]):  # One request may have hundreds of lines.
        return "rails"
    if sum(is_request(text) and not has_pairs(text) for text in texts) > len(texts) / 20:
        del votes["key=value"]  # Those are the server's other lines.
    # A syslog file may hold far more lines of other programs than of the server.
    enough = max(len(texts) / 20, 0.8 * max(count for name, count in votes.items() if name != "key=value"))
    return next((name for name, count in votes.items() if count > enough), "csv")


def _recognised(table: Table, head: Sequence[Line]) -> Table:
    """With what more we know of a table in a known dialect, or of our own access log or records."""
    columns = {names.plain(column): column for column in table.columns}
    if "format" not in columns or not columns.keys() & {"work", "setup"}:
        for needed, (name, meaning) in () if table.meaning else DIALECTS.items():
            if set(needed.split()) <= set(table.columns):
                plain = table.format in LINES or table.format == name
                return replace(table, format=table.format if plain else f"{table.format} ({name})", meaning=meaning)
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
        meaning=Meaning(
            roles={"size": columns.get("work", ""), "total": columns.get("response", "")},  # `size` was declared.
            units={1.0: " ".join(columns.get(name, "") for name in ("queue", "service", "response"))},
            stamp="start",
            waits=False,
        ),
    )
    ours.rows(head)  # A newer format is refused before its columns are found wanting.
    return ours


def _bare_table(head: Sequence[Line], options: TraceOptions) -> Table:
    if options.log_format and not is_jsonl(head[0][1]):  # JSON names its fields itself.
        table, meaning = from_format_string(options.log_format)
        return replace(table, meaning=meaning)
    if options.format in (None, "jsonl") and is_document(head):
        return documents(head)
    if not options.format and (table_with_header := w3c(head)):
        return table_with_header
    if (name := "nginx" if options.format == "apache" else options.format or _detect(head)) in _FORMATS:
        return _FORMATS[name][1](head)
    named = [column for column in (options.time_column, options.size_column) if column]
    table = delimited(head, "\t" if name == "tsv" else DELIMITERS, named)
    has_header = any(map(names.is_usual, table.columns)) or set(named) & set(table.columns)
    return table if has_header or options.format else free_text(head) or table


def table_of(head: Sequence[Line], options: TraceOptions) -> Table:
    if envelope := None if options.format in ("csv", "tsv") else Envelope.around(head):
        return envelope.holding(table_of(list(envelope.contents(head)), options))
    if not (table := _bare_table(head, options)).columns:
        raise UsageError(
            f"none of its first lines is in --format {options.format}"
            if options.format
            else f"its {table.format} is broken"
        )
    return _recognised(table, head)
