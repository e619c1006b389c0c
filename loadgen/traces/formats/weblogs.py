"""The logs of web servers: HAProxy's HTTP log, and the access logs of nginx and Apache."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from loadgen.traces.lines import Line
from loadgen.traces.table import Row, Table

# … [05/Aug/2012:00:50:12.093] frontend backend/server 0/0/0/444/445 200 365 …
HAPROXY = re.compile(
    r"\[(?P<time>\d\d/\w{3}/\d{4}:[\d:.]+)\]\s+\S+\s+\S+\s+"
    r"(?P<Tq>-?\d+)/(?P<Tw>-?\d+)/(?P<Tc>-?\d+)/(?P<Tr>-?\d+)/\+?(?P<Ta>-?\d+)\s+-?\d+\s+\+?(?P<bytes>\d+)"
)
# … [10/Oct/2000:13:55:36 -0700] "GET / HTTP/1.0" 200 2326 "referer" "agent" whatever was added
_QUOTED = r'"(?:[^"\\]++|\\.)*+"'
ACCESS = re.compile(rf"\[(\d[^][]{{10,40}})\]\s+{_QUOTED}\s+\d{{3}}\s+(\d+|-)(?:\s+{_QUOTED}\s+{_QUOTED})?(\s.*|$)")
_ADDED = re.compile(rf"(?:(\w+)[=:])?({_QUOTED}|\S+)")
_NUMBER = re.compile(r"\d+(\.\d+)?")


def _split_haproxy(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    for line in lines:
        match = HAPROXY.search(line[1])
        yield line, match.groupdict() if match else "not an HTTP log line"


def haproxy(_head: Sequence[Line]) -> Table:
    """The size is Tr, the time that the server took to answer."""
    return Table(
        format="haproxy",
        columns=list(HAPROXY.groupindex),
        split=_split_haproxy,
        roles={"time": "time", "size": "Tr"},
        units=dict.fromkeys(("Tq", "Tw", "Tc", "Tr", "Ta"), 1e-3),
    )


def _access_row(time: str, sent: str, added: str) -> Row:
    row = {"time": time, "bytes": "0" if sent == "-" else sent}
    for key, text in _ADDED.findall(added):
        value = text.strip('"')
        if key:
            row[key] = value
        elif _NUMBER.fullmatch(value):
            # nginx writes seconds with decimals. A whole number may be Apache's %D (µs) or its %T (s).
            row.setdefault("request_time" if "." in value else "duration", value)
    return row


def _split_access(lines: Iterable[Line]) -> Iterator[tuple[Line, Row | str]]:
    for line in lines:
        match = ACCESS.search(line[1])
        yield line, _access_row(*match.groups()) if match else "not an access log line"


def access(head: Sequence[Line]) -> Table:
    """The size is the request time if most lines have it, and else the bytes sent."""
    seen = Counter(key for _, row in _split_access(head) if not isinstance(row, str) for key in row)
    size = next((key for key in ("rt", "request_time", "duration") if seen[key] > seen["time"] / 2), "bytes")
    return Table(
        format="nginx/apache",
        columns=list(seen),
        split=_split_access,
        roles={"time": "time", "size": size},
        units={"rt": 1.0, "urt": 1.0},
    )
