"""Which headers a proxy passes on (RFC 9110, 7.6.1), and the `Job-*` headers."""

import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from multidict import MultiMapping, istr

from sizewise.config.setting_types import checked, parse_duration
from sizewise.config.units import format_time, parse_number, parse_time
from sizewise.errors import Refusal, UsageError
from sizewise.http.exchange import Exchange, HeaderList, RequestState
from sizewise.model.job import Job
from sizewise.wire.messages import Headers

T = TypeVar("T")

HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer transfer-encoding "
    b"upgrade".split()
)
IDEMPOTENT = frozenset(("GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE"))  # RFC 9110, 9.2.2.
_FIELD = re.compile(rb"\n([^:]*):[ \t]*((?:[^\r]*[^\r \t])?)")
_REWRITTEN = re.compile(
    rb"\r\n((?i:%s|content-length|expect|x-forwarded-(?:for|host|proto)|host)):[ \t]*([^\r]*)"
    % b"|".join(HOP_BY_HOP)
)

_TRACEPARENT = re.compile(rb"[0-9a-f]{2}-([0-9a-f]{32})-[0-9a-f]{16}-")
_SIZE, _WORK, _VALUE, _SLOTS = map(istr, ("Job-Size", "Job-Work", "Job-Value", "Job-Slots"))
_parse_time = functools.lru_cache(maxsize=64)(parse_time)  # Most clients know only a few classes of size.
_parse_value = checked(parse_number, "a number from 0 to 1e12", lambda value: value <= 1e12)
_parse_slots = checked(int, "a whole number from 1 to 65536", lambda slots: 1 <= slots <= 65536)


class HeaderBlock(Sequence[tuple[bytes, bytes]]):
    """A request's headers as they came. They are taken apart only if somebody looks, which most never do."""

    __slots__ = ("_fields", "lines")

    def __init__(self, lines: bytes) -> None:
        self.lines = lines
        """Each has its CRLF in front."""
        self._fields: Headers = ()

    @property
    def fields(self) -> Headers:
        self._fields = self._fields or tuple(_FIELD.findall(self.lines))
        return self._fields

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return iter(self.fields)

    def __len__(self) -> int:
        return self.lines.count(b"\n")

    def __getitem__(self, index: Any) -> Any:
        return self.fields[index]


def read_job(job: Job, headers: MultiMapping[str], max_size: float) -> bool:
    """Fill in what the request says of its job. Returns whether that includes a size."""
    if declared := _SIZE in headers:
        job.size = _read_time(headers, _SIZE, max_size)
    job.work = _read_time(headers, _WORK, max_size) if _WORK in headers else math.inf
    if _VALUE in headers:
        job.value = _read(headers, _VALUE, _parse_value)
    if _SLOTS in headers:
        job.slots = _read(headers, _SLOTS, _parse_slots)
    return declared


def read_deadline(headers: MultiMapping[str]) -> float:
    return _read(headers, "Job-Deadline", parse_duration) if "Job-Deadline" in headers else math.inf


def _read_time(headers: MultiMapping[str], name: str, max_size: float) -> float:
    if (time := _read(headers, name, _parse_time)) > max_size:
        raise Refusal(400, f"{name} is {time:g} s, above the limit of {format_time(max_size)} (--max-size)")
    return time


def _read(headers: MultiMapping[str], name: str, parse: Callable[[str], T]) -> T:
    texts = headers.getall(name)
    if len(texts) > 1 and len(set(texts)) > 1:
        raise Refusal(400, f"{name} is given more than once")
    try:
        return parse(texts[0])
    except UsageError as error:
        raise Refusal(400, f"{name} {error}") from None


def connection_options(headers: HeaderList) -> set[bytes]:
    """The names, in lower case, that `Connection` marks as meant for one hop only."""
    return {
        each.strip()
        for name, value in headers
        if name.lower() == b"connection"
        for each in value.lower().split(b",")
    }


def header_of(request: RequestState, name: bytes) -> bytes:
    """The first one; `name` is in lower case."""
    return next((value for each, value in request.headers if each.lower() == name), b"")


def request_id_of(request: RequestState) -> str:
    return request.request_id or header_of(request, b"x-request-id")[:200].decode("latin-1")


def trace_id_of(request: RequestState) -> str:
    """Return the trace id from W3C Trace Context's header."""
    return match[1].decode() if (match := _TRACEPARENT.match(header_of(request, b"traceparent"))) else ""


def forwarded(exchange: Exchange) -> Headers:
    """The request's headers as an application should get them, with the whole body in hand."""
    return tuple(_FIELD.findall(_forwarded_lines(exchange)))


def _forwarded_lines(exchange: Exchange, host: bytes = b"", own_host: bool = False) -> bytes:
    headers, hops, framed = exchange.headers, b"", b""
    lines = headers.lines if type(headers) is HeaderBlock else b"".join([b"\r\n%s: %s" % each for each in headers])
    parts, said = _REWRITTEN.split(lines), dict[bytes, bytes]()
    kept = b"".join(parts[::3])
    for place in range(1, len(parts), 3):
        name, value = parts[place].lower(), parts[place + 1].rstrip(b" \t")
        if name == b"x-forwarded-for":
            hops += value + b", "
        elif name in (b"content-length", b"transfer-encoding"):
            framed = b"\r\nContent-Length: %d" % len(exchange.body)
        elif name == b"connection" and value.lower() not in (b"keep-alive", b"close"):
            private = connection_options(headers) - {b"host"}
            kept = b"".join(
                [b"\r\n%s: %s" % each for each in _FIELD.findall(kept) if each[0].lower() not in private]
            )
        elif name not in said:
            said[name] = value
            if name == b"host" and not own_host:
                kept, host = b"\r\n%s: %s%s" % (parts[place], value, kept), b""
    proto = said.get(b"x-forwarded-proto", b"https" if exchange.secure else b"http")
    hops = hops + exchange.peer.encode() if exchange.appends_peer or not hops else hops[:-2]
    kept += b"%s\r\nX-Forwarded-For: %s\r\nX-Forwarded-Proto: %s" % (framed, hops, proto)
    if (original := said.get(b"x-forwarded-host", said.get(b"host"))) is not None:
        kept += b"\r\nX-Forwarded-Host: " + original
    return b"\r\nHost: " + host + kept if host else kept


def request_head(
    exchange: Exchange, target: bytes, host: bytes, own_host: bool = False, more: bytes = b""
) -> bytes:
    """Write the head for an HTTP server. `host` replaces the client's if asked to, or if there is none."""
    if exchange.request_id:
        more += f"X-Request-ID: {exchange.request_id}\r\n".encode()
    if exchange.request_start:
        more += f"X-Request-Start: {exchange.request_start}\r\n".encode()
    if exchange.websocket:
        more += b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
    lines = _forwarded_lines(exchange, host, own_host)
    return b"%s %s HTTP/1.1%s\r\n%s\r\n" % (exchange.method.encode(), target, lines, more)
