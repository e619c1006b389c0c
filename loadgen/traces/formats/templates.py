"""Fields by position: from a server's own format string to a pattern for its lines.

The pattern is searched for, so whatever stands before or after the format makes no difference.
"""

import re
from collections.abc import Iterable, Iterator, Mapping

from sizewise.errors import UsageError, quoted
from sizewise.loadgen.traces.lines import Line
from sizewise.loadgen.traces.table import Meaning, Row, Table

QUOTED = r'(?:[^"\\]++|\\.)*+'
_LIST = r"(?:(?:, | : )[^\s,]++)*+"
"""nginx lists a value for each upstream that it tried."""
_SHAPES = {
    r"T[qwcrat]": r"[-+]?\d++",
    r"status": r"-?\d{1,3}+",
    r"upstream_(addr|status|\w+_(time|length))": r"[^\s,\"]++" + _LIST,
    r"alb_type": r"(?:https?|h2|grpcs|wss?)",
    r"time_local": r"\d\S++ [-+]\d{4}",
    r"time": r"\d[^\]\s]++(?: [-+]\d{4})?",
    r"duration|msecs|request_count": r"[\d.-]++",
    r"rest": r'[^"]*+(?:"(?P<request>[^"]*+))?',
}
_NGINX = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_GUNICORN = re.compile(r"%\(([^()]+)\)s")
_APACHE = re.compile(r"%[<>!\d,]*((?:\{[^{}]*\})?\^?[A-Za-z])")
_SHARED = {"h": "client", "r": "request", "s": "status", "b": "bytes", "m": "method", "U": "path", "q": "query"}
_NAMES = {
    _GUNICORN: {**_SHARED, "T": "duration_s", "M": "duration_ms", "D": "duration_us", "L": "duration_seconds"},
    _APACHE: {
        **_SHARED,
        **{"T": "duration_s", "D": "duration_us", "{begin:sec}t": "time", "{BALANCER_WORKER_NAME}e": "server"},
        **{f"{{{unit}}}T": f"duration_{unit}" for unit in ("s", "ms", "us")},
        **dict.fromkeys(("{sec}t", "{msec}t", "{usec}t", "{begin:msec}t", "{begin:usec}t"), "unix_time"),
    },
}
_FINEST_FIRST = {"size": "duration_us duration_seconds duration_ms duration_s", "time": "unix_time time"}


def pattern_of(template: str, field: re.Pattern[str] = _NGINX) -> tuple[re.Pattern[str], Mapping[str, str]]:
    """The pattern, and the column of each of its groups."""
    matches, parts, columns = list(field.finditer(template)), [], dict[str, str]()
    texts = [
        template[a:b]
        for a, b in zip([0, *(m.end() for m in matches)], [*(m.start() for m in matches), None], strict=True)
    ]
    for match, after in zip(matches, texts[1:], strict=True):
        code = match[match.lastindex or 0]
        name = _NAMES.get(field, {}).get(code, code)
        if bracketed := field is not _NGINX and code == "t":
            name = "time"
        name = f"{name}#{len(columns) + 1}" if name in columns.values() else name
        columns[group := name if name.isidentifier() else f"_{len(columns)}"] = name
        until = {'"': QUOTED, "]": r"[^\]]*+"}.get(after[:1]) or rf"[^\s{re.escape(after[:1])}]*+"
        shape = next((each for names, each in _SHAPES.items() if re.fullmatch(names, name)), until)
        captured = f"(?P<{group}>{until if after[:1] == chr(34) else shape})"
        parts += [rf"\[{captured}\]" if bracketed else captured, _literal(after)]
    return re.compile((_literal(texts[0]) or r"(?<!\S)") + "".join(parts)), columns


def _literal(text: str) -> str:
    return r"\s".join(map(re.escape, re.split(r"\s", text.replace("%%", "%"))))


def positional(name: str, pattern: re.Pattern[str], columns: Mapping[str, str]) -> Table:
    renamed = {group: column for group, column in columns.items() if group != column}
    reason = "not an HTTP log line" if name == "haproxy" else f"not in the format of {name}"

    def split(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
        for line in lines:
            if not (match := pattern.search(line[1])):
                yield line, reason
                continue
            row = match.groupdict("")
            for group, column in renamed.items():
                row[column] = row[group]
            yield line, row

    return Table(format=name, columns=[columns.get(group, group) for group in pattern.groupindex], split=split)


def from_format_string(text: str) -> tuple[Table, Meaning | None]:
    """Of nginx's `log_format`, Apache's `LogFormat` or gunicorn's `access_log_format`, with or without its
    quotes."""
    text = re.sub(r"^\s*log_format\s+\w+\s+(escape=\w+\s+)?|^\s*access_log_format\s*=\s*|;\s*$", "", text).strip()
    if directive := re.fullmatch(rf'LogFormat\s+"({QUOTED})"(\s+\w+)?', text):
        text = directive[1]
    elif re.fullmatch(r"('[^']*'\s*)+", text):
        text = "".join(re.findall("'([^']*)'", text))
    text = text.replace('\\"', '"').replace("\\t", "\t")
    if not (field := next((each for each in (_GUNICORN, _NGINX, _APACHE) if each.search(text)), None)):
        raise UsageError(
            f"--log-format takes fields such as $request_time, %D or %(M)s, and {quoted(text)} has none"
        )
    table = positional("--log-format", *pattern_of(text, field))
    if field is _NGINX:
        return table, None
    return table, Meaning(roles=_FINEST_FIRST, stamp="start" if field is _APACHE else "end")
