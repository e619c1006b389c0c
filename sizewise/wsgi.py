"""A child process that serves a WSGI application (PEP 3333), one request at a time.

    python -m sizewise.wsgi MODULE:APP DESCRIPTOR

It speaks the link's frames to its worker over the socket DESCRIPTOR: `Heartbeat` once the application is
loaded or `Bye` if it cannot be, then `Reply` and `Chunk` for each `Submit`. It imports nothing of ours but
`sizewise`, so an application may have a `worker.py` of its own.

SIGINT says that nobody waits for the response: the application gets a `KeyboardInterrupt`, and we serve on.
"""

import contextlib
import io
import pkgutil
import re
import signal
import socket
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import FrameType, ModuleType, TracebackType
from typing import Any, cast
from urllib.parse import unquote_to_bytes
from wsgiref.types import WSGIApplication

from sizewise.codec import CHUNK, Decoder, encode
from sizewise.messages import Bye, Chunk, Failed, Heartbeat, Message, Reply, Submit, Upload

_NAME = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_FORBIDDEN = re.compile(r"[\0\r\n]")
_ExceptionInfo = tuple[type[BaseException], BaseException, TracebackType] | tuple[None, None, None]

_OUR_PACKAGES = "worker", "dispatcher", "deploy", "loadgen"


def cgi_variables(
    method: str, target: bytes, headers: Iterable[tuple[bytes, bytes]], client: str
) -> dict[str, str]:
    """A request's head as RFC 3875 has it, with one character for each byte."""
    uri = target.decode("latin-1")
    variables = {
        "REQUEST_METHOD": method,
        "REQUEST_URI": uri,
        "QUERY_STRING": uri.partition("?")[2],
        "REMOTE_ADDR": client,
    }
    for name, raw in headers:
        if b"_" in name:  # X_Forwarded_For would pass for X-Forwarded-For.
            continue
        key, value = name.decode("latin-1").upper().replace("-", "_"), raw.decode("latin-1")
        key = key if key in ("CONTENT_TYPE", "CONTENT_LENGTH") else f"HTTP_{key}"
        if key in variables:
            value = variables[key] + ("; " if key == "HTTP_COOKIE" else ", ") + value
        variables[key] = value
    return variables


def make_environ(request: Submit, body: io.BytesIO) -> dict[str, Any]:
    variables = cgi_variables(request.method, request.target, request.headers, request.client)
    host, colon, port = (variables.get("HTTP_HOST") or "localhost").rpartition(":")
    if not (colon and port.isdigit()):
        host, port = host + colon + port, "443" if request.secure else "80"
    return {
        **variables,
        "SCRIPT_NAME": "",
        "PATH_INFO": unquote_to_bytes(request.target.partition(b"?")[0]).decode("latin-1"),
        "RAW_URI": variables["REQUEST_URI"],
        "SERVER_NAME": host,
        "SERVER_PORT": port,
        "SERVER_PROTOCOL": "HTTP/1.1",
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": "https" if request.secure else "http",
        "wsgi.input": body,
        "wsgi.input_terminated": True,
        "wsgi.errors": sys.stderr,
        "wsgi.multithread": False,
        "wsgi.multiprocess": True,
        "wsgi.run_once": False,
    }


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


class _Server:
    """Lets SIGINT interrupt the application, but never a frame that is half sent."""

    def __init__(self, channel: socket.socket, application: WSGIApplication) -> None:
        self._channel, self._application = channel, application
        self._interruptible = self._cancelled = False

    def run(self) -> None:
        signal.signal(signal.SIGINT, self._cancel)
        self._channel.sendall(encode(Heartbeat()))
        for environ in self._requests():
            try:
                self._cancelled, self._interruptible = False, True
                last = serve(self._application, environ, self._send)
                self._interruptible = False
            except KeyboardInterrupt:
                self._interruptible, last = False, Failed(0, 500, "the request was interrupted")
            self._channel.sendall(encode(last))

    def _cancel(self, number: int, frame: FrameType | None) -> None:
        self._cancelled = True
        if self._interruptible:
            self._interruptible = False
            raise KeyboardInterrupt

    def _send(self, message: Message) -> None:
        self._interruptible = False
        self._channel.sendall(encode(message))
        self._interruptible = True
        if self._cancelled:
            self._cancel(signal.SIGINT, None)

    def _requests(self) -> Iterator[dict[str, Any]]:
        """A request that is cancelled during its upload simply gives way to the next."""
        decoder = Decoder()
        while data := self._channel.recv(4 * CHUNK):
            for message in decoder.feed(data):
                if isinstance(message, Submit):
                    request, body = message, io.BytesIO()
                    body.write(message.body)
                elif isinstance(message, Upload):
                    body.write(message.data)
                if body.tell() == request.length:
                    with body:
                        body.seek(0)
                        yield make_environ(request, body)


def load(target: str) -> WSGIApplication:
    """`target` is MODULE:APP, MODULE:FACTORY(), or a MODULE that has an `application`."""
    here = Path.cwd()
    sys.path.insert(0, str(here))
    for name in _OUR_PACKAGES:
        # A folder with no __init__.py would lose to our package of the same name, wherever that is on the path.
        if (here / name).is_dir() and not any((here / f"{name}{end}").exists() for end in (".py", "/__init__.py")):
            sys.modules[name] = package = ModuleType(name)
            package.__path__ = [str(here / name)]
    found = pkgutil.resolve_name(target.removesuffix("()"))
    found = found() if target.endswith("()") else found
    found = getattr(found, "application", None) if isinstance(found, ModuleType) else found
    if not callable(found):
        raise TypeError("it is not a WSGI application; name one as MODULE:APP")
    return cast(WSGIApplication, found)


def _describe(error: BaseException) -> str:
    """With the last place in the project's own code that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [each for each in frames if Path(each.filename).is_relative_to(Path.cwd()) and each.filename != __file__]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {str(error)[:500]}{place}".encode(errors="replace").decode()


def main() -> None:
    target, descriptor = sys.argv[1:]
    del sys.argv[1:]  # The application may have a parser of its own.
    with socket.socket(fileno=int(descriptor)) as channel, contextlib.suppress(ConnectionError):
        channel.set_inheritable(False)
        try:
            application = load(target)
        except (Exception, SystemExit) as error:
            channel.sendall(encode(Bye(_describe(error))))
        else:
            _Server(channel, application).run()


if __name__ == "__main__":
    main()
