"""Calling an application, and turning what it gives into the link's frames."""

import re
import sys
import traceback
from collections.abc import Callable
from types import TracebackType
from typing import Any
from wsgiref.types import WSGIApplication

from sizewise.wire.codec import CHUNK
from sizewise.wire.messages import Chunk, Failed, Message, Reply

_NAME = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_FORBIDDEN = re.compile(r"[\0\r\n]")
_ExceptionInfo = tuple[type[BaseException], BaseException, TracebackType] | tuple[None, None, None]


class _Response:
    """Sends each piece as the application yields it, but holds back the one that completes the body.

    So a short response is a single frame, and its job is not over until the application has cleaned up.
    """

    def __init__(self, send: Callable[[Message], None], method: str) -> None:
        self._send, self._method = send, method
        self._head: Reply | None = None
        self._room = sys.maxsize
        """How many more bytes the body may have."""
        self._held = b""
        self.started = self.overfull = False

    def start(
        self, status: str, headers: list[tuple[str, str]], exc_info: _ExceptionInfo | None = None
    ) -> Callable[[bytes], None]:
        if self.started:
            raise (exc_info and exc_info[1]) or RuntimeError("start_response was called after the body had begun")
        code, _, reason = status.partition(" ")
        if not 200 <= int(code) <= 999 or _FORBIDDEN.search(reason):
            raise ValueError(f"bad status {status!r}")
        for name, value in headers:
            if not _NAME.fullmatch(name) or _FORBIDDEN.search(value):
                raise ValueError(f"bad header {name!r}")
        encoded = tuple((name.encode("latin-1"), value.encode("latin-1")) for name, value in headers)
        self._head, self._held = Reply(0, int(code), reason.encode("latin-1"), encoded, b"", False), b""
        lengths = (int(value) for name, value in headers if name.lower() == "content-length")
        self._room = 0 if self._method == "HEAD" or code in ("204", "304") else max(next(lengths, sys.maxsize), 0)
        return self.write

    def write(self, data: bytes) -> None:
        if not isinstance(data, bytes):
            raise TypeError(f"a WSGI application must yield bytes, not {type(data).__name__}")
        if len(data) > self._room:
            data, self.overfull = data[: self._room], True
        for offset in range(0, len(data), CHUNK):
            piece = data[offset : offset + CHUNK]
            self._room -= len(piece)
            if self._room:
                self._send(self._frame(piece, last=False))
            else:
                self._held = piece

    def end(self) -> Message:
        return self._frame(self._held, last=True)

    def _frame(self, body: bytes, last: bool) -> Message:
        if self._head is None:
            raise RuntimeError("the application did not call start_response")
        if self.started:
            return Chunk(0, body, last)
        self._head.body, self._head.last, self.started = body, last, True
        return self._head


def serve(application: WSGIApplication, environ: dict[str, Any], send: Callable[[Message], None]) -> Message:
    """Sends the response but for its last frame, which it returns."""
    response = _Response(send, environ["REQUEST_METHOD"])
    try:
        result = application(environ, response.start)
        try:
            for data in result:
                response.write(data)
                if response.overfull:
                    break
        finally:
            if hasattr(result, "close"):
                result.close()
        return response.end()
    except Exception:
        traceback.print_exc()
        return Failed(0, 500, "the application raised an exception; the worker's log has it")
