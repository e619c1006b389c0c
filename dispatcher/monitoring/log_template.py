"""`--access-log-format`: a line of text, with nginx's variables. What a client wrote is escaped."""

import re
import time
from collections.abc import Callable
from datetime import datetime

from sizewise.errors import UsageError, quoted
from sizewise.http.headers import header_of, request_id_of, trace_id_of
from sizewise.http.response import HttpExchange

_COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
    '"$http_referer" "$http_user_agent"'
)
_VARIABLE = re.compile(r"\$(?:(\w+)|\{(\w+)\}|\$)", re.ASCII)
_UNSAFE = re.compile(rb'[^ -~]|["\\]')
_Value = Callable[[HttpExchange], str | bytes | int]


def _took(exchange: HttpExchange) -> float:
    return time.monotonic() - exchange.job.arrival


def _protocol(exchange: HttpExchange) -> bytes:
    return b"HTTP/1.1" if exchange.is_http11 else b"HTTP/1.0"


_VALUES: dict[str, _Value] = {
    "remote_addr": lambda each: each.client,
    "remote_user": lambda _: "",
    "time_local": lambda _: time.strftime("%d/%b/%Y:%H:%M:%S %z"),
    "time_iso8601": lambda _: datetime.now().astimezone().isoformat(timespec="seconds"),
    "msec": lambda _: f"{time.time():.3f}",
    "request": lambda each: b"%s %s %s" % (each.method.encode(), each.target, _protocol(each)),
    "request_method": lambda each: each.method,
    "request_uri": lambda each: each.target,
    "uri": lambda each: each.target.partition(b"?")[0],
    "args": lambda each: each.target.partition(b"?")[2],
    "server_protocol": _protocol,
    "scheme": lambda each: "https" if each.secure else "http",
    "host": lambda each: re.sub(rb":\d*$", b"", header_of(each, b"host")),
    "status": lambda each: each.status or 499,
    "body_bytes_sent": lambda each: each.body_bytes,
    "request_time": lambda each: f"{_took(each):.3f}",
    "request_time_s": lambda each: int(_took(each)),
    "request_time_ms": lambda each: int(1e3 * _took(each)),
    "request_time_us": lambda each: int(1e6 * _took(each)),
    "upstream_addr": lambda each: each.worker,
    "upstream_response_time": lambda each: f"{each.service:.3f}",
    "queue_time": lambda each: f"{each.queue:.3f}",
    "request_id": request_id_of,
    "trace_id": trace_id_of,
    "route": lambda each: each.job.route,
    "tenant": lambda each: each.job.tenant,
}


class LogTemplate:
    def __init__(self, text: str) -> None:
        text = _COMBINED if text == "combined" else text
        self._values = [_value_of(name) for each in _VARIABLE.finditer(text) if (name := each[1] or each[2])]
        if not self._values or not text.replace("\t", " ").isprintable():
            raise UsageError(
                f"--access-log-format takes json, combined or one line with $variables, not {quoted(text)}"
            )
        self._layout = _VARIABLE.sub(lambda each: "%s" if each.lastindex else "$", text.replace("%", "%%")).encode()

    def line(self, exchange: HttpExchange) -> bytes:
        return self._layout % tuple(_escaped(value(exchange)) for value in self._values)


def _value_of(name: str) -> _Value:
    if name.startswith("http_"):
        header = name.removeprefix("http_").replace("_", "-").lower().encode()
        return request_id_of if header == b"x-request-id" else lambda each: header_of(each, header)
    if name not in _VALUES:
        raise UsageError(f"--access-log-format has no variable ${name}; it has http_NAME, {', '.join(_VALUES)}")
    return _VALUES[name]


def _escaped(value: str | bytes | int) -> bytes:
    raw = value if isinstance(value, bytes) else str(value).encode(errors="backslashreplace")
    return _UNSAFE.sub(lambda each: b"\\x%02X" % each[0][0], raw) or b"-"
