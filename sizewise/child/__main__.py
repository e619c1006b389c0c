"""A child process that serves a WSGI application (PEP 3333), one request at a time.

    python -m sizewise.child MODULE:APP DESCRIPTOR

It speaks the link's frames to its worker over the socket DESCRIPTOR: `Heartbeat` once the application is
loaded or `Bye` if it cannot be, then `Reply` and `Chunk` for each `Submit`. It imports nothing of ours but
`sizewise`, so an application may have a `worker.py` of its own.

SIGINT says that nobody waits for the response: the application gets a `KeyboardInterrupt`, and we serve on.
"""

import contextlib
import io
import signal
import socket
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any
from wsgiref.types import WSGIApplication

from sizewise.child.environ import make_environ
from sizewise.child.loading import describe, load
from sizewise.child.wsgi import serve
from sizewise.wire.codec import CHUNK, Decoder, encode
from sizewise.wire.messages import Bye, Failed, Heartbeat, Message, Submit, Upload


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
        try:
            self._channel.sendall(encode(message))
        except ConnectionError:
            sys.exit()  # The worker is gone, which is no fault of the application's.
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


def main() -> None:
    target, descriptor = sys.argv[1:]
    del sys.argv[1:]  # The application may have a parser of its own.
    with socket.socket(fileno=int(descriptor)) as channel, contextlib.suppress(ConnectionError):
        channel.set_inheritable(False)
        try:
            application = load(target)
        except (Exception, SystemExit) as error:
            channel.sendall(encode(Bye(describe(error))))
        else:
            _Server(channel, application).run()


if __name__ == "__main__":
    main()
