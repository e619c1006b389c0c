"""Reading requests (RFC 9112). No I/O happens here, and any split of the bytes gives the same requests.

llhttp, through httptools, judges the syntax of each head and takes chunks apart. It does not say where in its input
a request ends, so it is never given more than could be the rest of one. Each body goes on with a length that we
write ourselves, so no server behind us can disagree on where it ends.
"""

import re
from dataclasses import dataclass, field
from typing import NoReturn

import httptools

from sizewise.errors import Refusal, quoted
from sizewise.http.exchange import HeaderList
from sizewise.http.headers import HeaderBlock

MAX_HEADERS = 128
_KEEP, _PLAIN = b"keep-alive", frozenset((b"connection", b"x-request-id", b"x-request-start"))
_END = b"\r\n\r\n"
_AS_ASCII = bytes(range(128)) + b"," * 128
"""llhttp refuses a target in raw UTF-8, which nginx passes on. A comma is allowed there, but in no name."""
_CHUNKED = b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
_HOST = re.compile(rb"(?:\[[\w:.%-]+\]|[\w.~%!$&'()*+,;=-]*)(?::(\d{0,5}))?")
_METHOD = re.compile(rb"[-!#$%&'*+.^`|~\w]{1,64}(?:( )|\Z)")
"""A whole one, or what may be the start of one."""
_ABSOLUTE = re.compile(rb"https?://([^/?#]+)(.*)", re.IGNORECASE)
_CONTROL = re.compile(
    rb"\n(host|connection|content-length|transfer-encoding|expect|upgrade|forwarded|x-request-id|x-request-start"
    rb"|proxy-connection|job-[^:]*|x-forwarded-[^:]*):[ \t]*([^\r]*)"
)
"""In a head that has been put in lower case."""


@dataclass(slots=True)
class Head:
    method: str
    target: bytes
    size: int = 0
    headers: HeaderList = ()
    control_headers: dict[bytes, bytes] = field(default_factory=dict)
    """The headers that a gateway acts on, but for Host, all in lower case. Repeated ones are joined."""
    keep_alive: bool = False
    is_http11: bool = True
    """Whether it is HTTP/1.1, and not 1.0."""
    plain: bool = True
    """Whether it says nothing of a body, an upgrade, closing, a job or a proxy, as most requests do."""
    length: int | None = 0
    """Of the body; None if that comes in chunks."""


def _invalid(cause: object) -> NoReturn:
    raise Refusal(400, f"the request is not valid HTTP: {quoted(cause)}") from None


class RequestReader:
    """Take a `head`, and then `body` for as long as `in_body`. After a `Refusal` nothing more can be read."""

    def __init__(self, max_head: int) -> None:
        self._max_head = max_head
        self._judge = httptools.HttpRequestParser(None)
        self.unread = b""
        self._opening = bytearray()
        """As much of a head as has come."""
        self._host: bytes | None = None
        """The last that was found valid."""
        self._left = 0
        self._chunks: _Chunks | None = None
        self.in_body = False

    @property
    def begun(self) -> bool:
        return bool(self.unread or self._opening or self.in_body)

    def feed(self, data: bytes) -> None:
        self.unread = self.unread + data if self.unread else data

    def head(self) -> Head | None:
        """Return the request's head, or None until it is whole."""
        opening, data = self._opening, self.unread
        if not opening and 0 < data.find(_END) == len(data) - 4 < self._max_head - 4 and data[0] > 0x20:
            piece, self.unread, found, end = data, b"", 0, 0  # Exactly one head, as nearly always.
        else:
            data = data if opening else data.lstrip(b"\r\n")
            overlap = bytes(opening[-3:]) if opening else b""
            found = (overlap + data).find(_END)
            end = len(data) if found < 0 else found + 4 - len(overlap)
            piece, self.unread = data[: min(end, self._max_head - len(opening))], data[end:]
        try:
            self._judge.feed_data(piece if piece.isascii() else piece.translate(_AS_ASCII))
        except httptools.HttpParserUpgrade:
            pass
        except httptools.HttpParserInvalidMethodError as error:
            if not (method := _METHOD.match(opening + piece)):
                _invalid(error)
            if method[1]:
                raise Refusal(501, f"the method {quoted(method[0].decode().strip())} is not known") from None
        except httptools.HttpParserError as error:
            _invalid(error)
        if len(piece) < end:
            if b"\n" not in opening + piece:
                raise Refusal(414, f"the URL is over the limit of {self._max_head} bytes (--max-header-size)")
            raise Refusal(431, f"the headers are over the limit of {self._max_head} bytes (--max-header-size)")
        if found < 0 or opening:
            opening += piece
            if found < 0:
                return None
            piece, self._opening = bytes(opening), bytearray()
        head = self._split(piece)
        control = head.control_headers
        if not (head.is_http11 and _PLAIN.issuperset(control) and control.get(b"connection", _KEEP) == _KEEP):
            head.plain = False
            self._frame(head)
        return head

    def _split(self, raw: bytes) -> Head:
        words = raw[: (start := raw.index(b"\r\n"))].split()
        if len(words) != 3 or words[2] not in (b"HTTP/1.1", b"HTTP/1.0"):
            raise Refusal(505, "only HTTP/1.1 and HTTP/1.0 are served")
        if raw.count(b"\n") > MAX_HEADERS + 2:
            raise Refusal(431, f"there are over {MAX_HEADERS} headers")
        control_headers: dict[bytes, bytes] = {}
        for name, value in _CONTROL.findall(raw.lower()):
            value = value.rstrip(b" \t")
            control_headers[name] = control_headers[name] + b", " + value if name in control_headers else value
        is_http11, headers = words[2] == b"HTTP/1.1", HeaderBlock(raw[start:-4])
        head = Head(words[0].decode(), words[1], len(raw), headers, control_headers, is_http11, is_http11)
        if (host := control_headers.pop(b"host", None)) is None or host != self._host:
            self._check_host(host, head)
        if head.target[0] != 0x2F:
            self._to_origin_form(head)
        return head

    def _check_host(self, host: bytes | None, head: Head) -> None:
        if host is None and head.is_http11:
            _invalid("it has no Host")
        if not (match := _HOST.fullmatch(host or b"")) or int(match[1] or 0) > 65535:
            _invalid("its Host is malformed, or given twice")
        self._host = host

    def _to_origin_form(self, head: Head) -> None:
        """A whole URL as the target overrides the Host (3.2.2)."""
        if head.method == "CONNECT":
            raise Refusal(400, "CONNECT is not served: this is a reverse proxy")
        if match := _ABSOLUTE.fullmatch(head.target):
            self._check_host(match[1], head)
            head.target = b"/" + match[2].removeprefix(b"/")
            head.headers = [(b"Host", match[1]), *(each for each in head.headers if each[0].lower() != b"host")]
        elif (head.method, head.target) != ("OPTIONS", b"*"):
            _invalid("its target is not a path")

    def _frame(self, head: Head) -> None:
        """Find how the body ends, and whether the connection outlasts the request (6.3 and 9.3)."""
        control_headers = head.control_headers
        if b"connection" in control_headers:
            options = [each.strip() for each in control_headers[b"connection"].split(b",")]
            head.keep_alive = b"close" not in options and (head.is_http11 or b"keep-alive" in options)
            if b"upgrade" not in options or not head.is_http11:
                control_headers.pop(b"upgrade", None)
        else:
            control_headers.pop(b"upgrade", None)
        if (coding := control_headers.get(b"transfer-encoding")) is not None:
            if not head.is_http11 or not coding or b"content-length" in control_headers:
                _invalid("Transfer-Encoding is empty, or stands beside HTTP/1.0 or a Content-Length")
            if coding != b"chunked":
                raise Refusal(501, "the only Transfer-Encoding supported is chunked")
            head.length, self._chunks = None, _Chunks(self._max_head)
        elif b"content-length" in control_headers:
            head.length = self._left = int(control_headers[b"content-length"][-20:])
        self.in_body = head.length != 0
        if head.keep_alive:  # The old one may expect a body, or nothing at all.
            self._judge = httptools.HttpRequestParser(None)

    def body(self) -> bytes:
        """What has come since the last time."""
        if self._chunks:
            piece, self.unread = self._chunks.take(self.unread)
            if self._chunks.complete:
                self._chunks, self.in_body = None, False
        else:
            piece, self.unread = self.unread[: self._left], self.unread[self._left :]
            self._left -= len(piece)
            self.in_body = self._left > 0
        return piece


class _Chunks:
    """One chunked body. Its extensions and trailers are dropped."""

    def __init__(self, max_idle: int) -> None:
        self._parser = httptools.HttpRequestParser(self)
        self._parser.feed_data(_CHUNKED)
        self._pieces: list[bytes] = []
        self._max_idle, self._idle = max_idle, 0
        self.complete = False

    def on_body(self, piece: bytes) -> None:
        self._pieces.append(piece)

    def on_message_complete(self) -> None:
        self.complete = True

    def take(self, data: bytes) -> tuple[bytes, bytes]:
        """The content in `data`, and what follows the body's end."""
        start = 0
        while start < len(data) and not self.complete:
            # The body ends with an empty line, which may have begun before `data`.
            found = data.find(_END, start - 3) if start >= 3 else None
            end = start + 1 if found is None else len(data) if found < 0 else found + 4
            try:
                self._parser.feed_data(data[start:end])
            except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
                _invalid(f"its body is malformed: {error}")
            start = end
        content = b"".join(self._pieces)
        self._pieces.clear()
        self._idle = 0 if content else self._idle + start
        if self._idle > self._max_idle:
            raise Refusal(431, "the body's trailers are over the limit (--max-header-size)")
        return content, data[start:]
