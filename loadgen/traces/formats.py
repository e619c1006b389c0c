"""Telling a trace's format from its first lines."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from loadgen.traces.delimited import DELIMITERS, delimited
from loadgen.traces.jsonl import is_jsonl, jsonl
from loadgen.traces.lines import Line
from loadgen.traces.options import TraceOptions
from loadgen.traces.swf import SWF, swf
from loadgen.traces.table import Row, Table
from loadgen.traces.weblogs import ACCESS, HAPROXY, access, haproxy
from sizewise.errors import UsageError, quoted

# Each format's test of one line, and its table. A file that is none of these is delimited.
_FORMATS: dict[str, tuple[Callable[[str], object], Callable[[Sequence[Line]], Table]]] = {
    "jsonl": (is_jsonl, jsonl),
    "haproxy": (HAPROXY.search, haproxy),
    "nginx": (ACCESS.search, access),
    "swf": (SWF.match, swf),
}
_OUR_VERSION = "1"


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


def _is_ours(table: Table, head: Sequence[Line]) -> bool:
    marked = "format" in table.columns and {"work", "worker", "setup"}.intersection(table.columns)
    return bool(marked) and any(row.get("format", "").strip().isdecimal() for row in table.rows(head))


def _ours(table: Table, head: Sequence[Line]) -> Table:
    """Our own access log or records. `size` is what was declared there, and `work` what it really took."""

    def split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
        for line, row in table.split(lines):
            version = "" if isinstance(row, str) else row.get("format", "").strip()
            if version != _OUR_VERSION and version.isdecimal():
                raise UsageError(
                    f"line {line[0]} is in format {quoted(version)}, "
                    f"but this Sizewise reads format {_OUR_VERSION}: upgrade it"
                )
            yield line, row

    name, time = ("access log", "time") if table.format == "jsonl" else ("records", "arrival")
    ours = replace(
        table,
        format=f"sizewise {name}",
        split=split,
        roles={"time": time, "size": "work"},
        units=dict.fromkeys(("queue", "service", "response"), 1.0),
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
    return _ours(table, head) if _is_ours(table, head) else table
