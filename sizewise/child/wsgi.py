"""The server's side of WSGI (PEP 3333), for one request at a time, in the link's frames.

For each `Submit` the worker gets a `Reply` and any `Chunk`s, or a `Failed`. A `Report` follows once the application
has cleaned up, in the same write if it has nothing to clean up.
A spooled body's descriptor comes just before its `Submit`, with an empty `Upload`.
Between requests, a `Heartbeat` each second says that a thread is at work, and so keeps us from retiring.
An `Upload` from us has the connections that we keep between requests, as JSON, whenever they have changed.

`Cancel` says that the client has left, which ends a stream at its next write. SIGINT ends the request at once:
the application gets a `KeyboardInterrupt`, and we serve on. A `Heartbeat` says that it has got that.
"""

import functools
import io
import os
import re
import select
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from types import FrameType, TracebackType
from typing import Any
from wsgiref.types import WSGIApplication

import msgspec

from sizewise.child.background import BackgroundWork
from sizewise.child.connections import connections
from sizewise.child.cpu_meter import CpuMeter
from sizewise.child.environ import make_environ
from sizewise.wire.codec import CHUNK, Decoder, encode
from sizewise.wire.messages import Chunk, Failed, Headers, Heartbeat, Reply, Report, Submit, Upload

_NAME = re.compile(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+")
_FORBIDDEN = re.compile(r"[\0\r\n]")
_ExceptionInfo = tuple[type[BaseException], BaseException, TracebackType] | tuple[None, None, None]
_ONE_DESCRIPTOR = socket.CMSG_SPACE(4)
_DONE = encode(Report())
_MOST_SERVERS = 16
_BUSY, _BEAT_MS = encode(Heartbeat()), 1000
_RAISED = encode(Failed(0, 500, "the application raised an exception; the worker's log has it"))


class _ClientLeft(BrokenPipeError):
    pass


@functools.lru_cache(maxsize=32)
def _checked_head(status: str, headers: tuple[tuple[str, ...], ...]) -> tuple[int, bytes, Headers, int]:
    """The code, the reason, the headers, and the most bytes that the body may have."""
    code, _, reason = status.partition(" ")
    if not 200 <= int(code) <= 999 or _FORBIDDEN.search(reason):
        raise ValueError(f"bad status {status!r}")
    for name, value in headers:
        if not _NAME.fullmatch(name) or _FORBIDDEN.search(value):
            raise ValueError(f"bad header {name!r}")
    encoded = tuple((name.encode("latin-1"), value.encode("latin-1")) for name, value in headers)
    lengths = (int(value) for name, value in headers if name.lower() == "content-length")
    length = 0 if code in ("204", "304") else max(next(lengths, sys.maxsize), 0)
    return int(code), reason.encode("latin-1"), encoded, length


class _Response:
    """Sends each piece as the application gives it. The one that completes the body is marked as the last."""

    def __init__(self, send: Callable[[Reply | Chunk], None], method: str) -> None:
        self._send, self._method = send, method
        self._head: Reply | None = None
        self._room = sys.maxsize
        """How many more bytes the body may have."""
        self.started = self.over = self.overfull = False

    def start(
        self, status: str, headers: list[tuple[str, str]], exc_info: _ExceptionInfo | None = None
    ) -> Callable[[bytes], None]:
        if exc_info and exc_info[1] and self.started:
            raise exc_info[1].with_traceback(exc_info[2])
        if self.started or (self._head and not exc_info):
            raise RuntimeError("start_response was called a second time, without exc_info")
        code, reason, encoded, length = _checked_head(status, tuple(map(tuple, headers)))
        self._head = Reply(0, code, reason, encoded, b"", False)
        self._room = 0 if self._method == "HEAD" else length
        return self._write_now

    def _write_now(self, data: bytes) -> None:
        """Unlike an empty piece that is yielded, one that is written sends the head."""
        self.write(data)
        if not self.started:
            self._frame(b"", last=False)

    def write(self, data: bytes, last: bool = False) -> None:
        if not isinstance(data, bytes):
            raise TypeError(f"a WSGI application must yield bytes, not {type(data).__name__}")
        if len(data) > self._room:
            data, self.overfull = data[: self._room], True
        for offset in range(0, len(data), CHUNK):
            piece = data[offset : offset + CHUNK]
            self._room -= len(piece)
            self._frame(piece, not self._room or (last and offset + CHUNK >= len(data)))

    def end(self) -> None:
        if not self.over:
            self._frame(b"", last=True)

    def _frame(self, body: bytes, last: bool) -> None:
        if self._head is None:
            raise RuntimeError("the application did not call start_response")
        started, self.started, self.over = self.started, True, last
        if started:
            self._send(Chunk(0, body, last))
        else:
            self._head.body, self._head.last = body, last
            self._send(self._head)


class Server:
    """Lets SIGINT interrupt the application, but never a frame that is half sent."""

    def __init__(self, channel: socket.socket, application: WSGIApplication, root_path: str) -> None:
        self._channel, self._application = channel, application
        self._root_path = os.fsencode(root_path).decode("latin-1")
        self._interruptible = self._interrupted = self._no_cleanup = False
        self._meter = CpuMeter()
        self._kept: dict[str, int] = {}
        self._count_at, self._count_pause = 0.0, 0.01
        self._news = select.poll()
        self._news.register(channel, select.POLLIN)

    def run(self) -> None:
        signal.signal(signal.SIGINT, self._interrupt)
        for environ in self._requests():
            self._meter.begin()
            response = _Response(self._send, environ["REQUEST_METHOD"])
            try:
                self._interrupted, self._interruptible = False, True
                self._serve(environ, response)
                self._interruptible = False
            except KeyboardInterrupt:
                self._interruptible = False
            if not (response.over and self._no_cleanup):
                self._channel.sendall(_DONE if response.over else _RAISED + _DONE)
            self._meter.end()
            if (now := time.monotonic()) > self._count_at:
                self._count_connections(now)

    def _count_connections(self, now: float) -> None:
        """Often at first, while a pool of them may still be filling, and then once a second."""
        self._count_at, self._count_pause = now + self._count_pause, min(2 * self._count_pause, 1.0)
        if (kept := dict(connections().most_common(_MOST_SERVERS))) != self._kept:
            self._kept = kept
            self._channel.sendall(encode(Upload(0, msgspec.json.encode(kept))))

    def _serve(self, environ: dict[str, Any], response: _Response) -> None:
        self._no_cleanup = False
        try:
            result = self._application(environ, response.start)
            try:
                whole = isinstance(result, (list, tuple)) and len(result) == 1
                self._no_cleanup = whole and not (response.over or hasattr(result, "close"))
                for data in result:
                    response.write(data, whole)
                    if response.overfull:
                        break
                response.end()
            finally:
                if hasattr(result, "close"):
                    result.close()
        except _ClientLeft:
            pass
        except Exception:
            traceback.print_exc()

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        self._interrupted = True
        if self._interruptible:
            self._interruptible = False
            self._channel.sendall(_BUSY)
            raise KeyboardInterrupt

    def _send(self, piece: Reply | Chunk) -> None:
        piece.service = self._meter.read()
        self._interruptible = False
        try:
            self._channel.sendall(encode(piece) + _DONE if piece.last and self._no_cleanup else encode(piece))
        except ConnectionError:
            sys.exit()  # The worker is gone, which is no fault of the application's.
        self._interruptible = True
        if self._interrupted:
            self._interrupt(signal.SIGINT, None)
        if type(piece) is Chunk and not piece.last and self._cancelled():
            raise _ClientLeft

    def _cancelled(self) -> bool:
        """Return whether the worker has sent anything. During a request, it only sends `Cancel`."""
        return bool(self._news.poll(0))

    def _requests(self) -> Iterator[dict[str, Any]]:
        decoder, files = Decoder(), list[int]()
        background = BackgroundWork()
        while True:
            while background.possible and not self._news.poll(_BEAT_MS):
                if background.under_way:
                    self._channel.sendall(_BUSY)
            data, rights, _, _ = self._channel.recvmsg(CHUNK, _ONE_DESCRIPTOR, socket.MSG_CMSG_CLOEXEC)
            if not data:
                return
            if rights:
                files += memoryview(rights[0][2]).cast("i")
            for message in decoder.feed(data):
                if type(message) is Submit:
                    spooled = len(message.body) < message.length
                    with os.fdopen(files.pop(), "rb") if spooled else io.BytesIO(message.body) as body:
                        yield make_environ(message, body, self._root_path)
