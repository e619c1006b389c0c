"""A child process that serves a WSGI application (PEP 3333), one request at a time.

    python -m sizewise.wsgi MODULE:APP DESCRIPTOR

It speaks the link's frames to its worker over the socket DESCRIPTOR: `Heartbeat` once the application is
loaded or `Bye` if it cannot be, then `Reply` and `Chunk` for each `Submit`. It imports nothing of ours but
`sizewise`, so an application may have a `worker.py` of its own.
"""

import contextlib
import io
import pkgutil
import re
import socket
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Any
from urllib.parse import unquote_to_bytes
from wsgiref.types import WSGIApplication

from sizewise.codec import CHUNK, Decoder, encode
from sizewise.messages import Bye, Chunk, Failed, Heartbeat, Message, Reply, Submit, Upload

_NAME = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_FORBIDDEN = re.compile(r"[\0\r\n]")
_ExceptionInfo = tuple[type[BaseException], BaseException, TracebackType] | tuple[None, None, None]


def make_environ(request: Submit, body: io.BytesIO) -> dict[str, Any]:
    path, _, query = request.target.partition(b"?")
    environ: dict[str, Any] = {
        "REQUEST_METHOD": request.method,
        "SCRIPT_NAME": "",
        "PATH_INFO": unquote_to_bytes(path).decode("latin-1"),
        "QUERY_STRING": query.decode("latin-1"),
        "RAW_URI": request.target.decode("latin-1"),
        "SERVER_PROTOCOL": "HTTP/1.1",
        "REMOTE_ADDR": request.client,
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": "https" if request.secure else "http",
        "wsgi.input": body,
        "wsgi.input_terminated": True,
        "wsgi.errors": sys.stderr,
        "wsgi.multithread": False,
        "wsgi.multiprocess": True,
        "wsgi.run_once": False,
    }
    for name, raw in request.headers:
        if b"_" in name:  # X_Forwarded_For would pass for X-Forwarded-For.
            continue
        key, value = name.decode("latin-1").upper().replace("-", "_"), raw.decode("latin-1")
        key = key if key in ("CONTENT_TYPE", "CONTENT_LENGTH") else f"HTTP_{key}"
        environ[key] = f"{environ[key]}{'; ' if key == 'HTTP_COOKIE' else ', '}{value}" if key in environ else value
    host, colon, port = environ.get("HTTP_HOST", "localhost").rpartition(":")
    if not (colon and port.isdigit()):
        host, port = host + colon + port, "443" if request.secure else "80"
    return environ | {"SERVER_NAME": host, "SERVER_PORT": port}


class _Response:
    """Sends each piece as the application yields it, but holds back the one that completes the body.

    So a short response is a single frame, and its job is not over until the application has cleaned up.
    """

    def __init__(self, send: Callable[[Message], None]) -> None:
        self._send = send
        self._head: Reply | None = None
        self._unwritten = -1
        self._held = b""
        self.started = False

    def start(
        self, status: str, headers: list[tuple[str, str]], exc_info: _ExceptionInfo | None = None
    ) -> Callable[[bytes], None]:
        if exc_info and exc_info[1] and self.started:
            raise exc_info[1]
        code, _, reason = status.partition(" ")
        if not 200 <= int(code) <= 999 or _FORBIDDEN.search(reason):
            raise ValueError(f"bad status {status!r}")
        for name, value in headers:
            if not _NAME.fullmatch(name) or _FORBIDDEN.search(value):
                raise ValueError(f"bad header {name!r}")
        encoded = tuple((name.encode("latin-1"), value.encode("latin-1")) for name, value in headers)
        self._head, self._held = Reply(0, int(code), reason.encode("latin-1"), encoded, b"", False), b""
        self._unwritten = next((int(value) for name, value in headers if name.lower() == "content-length"), -1)
        return self.write

    def write(self, data: bytes) -> None:
        if not isinstance(data, bytes):
            raise TypeError(f"a WSGI application must yield bytes, not {type(data).__name__}")
        for offset in range(0, len(data), CHUNK):
            piece = self._held + data[offset : offset + CHUNK]
            self._unwritten -= len(piece) - len(self._held)
            self._held = b"" if self._unwritten else piece
            if self._unwritten:
                self._emit(piece, last=False)

    def finish(self) -> None:
        self._emit(self._held, last=True)

    def _emit(self, body: bytes, last: bool) -> None:
        if self._head is None:
            raise RuntimeError("the application did not call start_response")
        if self.started:
            self._send(Chunk(0, body, last))
        else:
            self._head.body, self._head.last, self.started = body, last, True
            self._send(self._head)


def serve(application: WSGIApplication, environ: dict[str, Any], send: Callable[[Message], None]) -> None:
    response = _Response(send)
    try:
        result = application(environ, response.start)
        try:
            for data in result:
                response.write(data)
        finally:
            if hasattr(result, "close"):
                result.close()
        response.finish()
    except Exception:
        traceback.print_exc()
        send(Failed(0, 500, "the application raised an exception; the worker's log has it"))


def _requests(channel: socket.socket) -> Iterator[dict[str, Any]]:
    decoder, request, body = Decoder(), None, io.BytesIO()
    while data := channel.recv(4 * CHUNK):
        for message in decoder.feed(data):
            if isinstance(message, Submit):
                request, body = message, io.BytesIO()
            elif isinstance(message, Upload):
                body.write(message.data)
            if request and body.tell() == request.length:
                body.seek(0)
                yield make_environ(request, body)


def main(target: str, descriptor: str) -> None:
    channel = socket.socket(fileno=int(descriptor))
    channel.set_inheritable(False)
    sys.path.insert(0, str(Path.cwd()))

    def send(message: Message) -> None:
        channel.sendall(encode(message))

    try:
        application = pkgutil.resolve_name(target.removesuffix("()"))
        application = application() if target.endswith("()") else application
        if not callable(application):
            raise TypeError("it is not callable")
    except (Exception, SystemExit) as error:
        send(Bye(f"{type(error).__name__}: {error}"))
        return
    with contextlib.suppress(ConnectionError):
        send(Heartbeat())
        for environ in _requests(channel):
            serve(application, environ, send)


if __name__ == "__main__":
    main(*sys.argv[1:])
