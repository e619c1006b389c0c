"""`--wsgi`: children that each serve one request at a time. `sizewise.child.wsgi` is the other end."""

import asyncio
import contextlib
import signal
import socket
import time
import typing

import msgspec

from sizewise.child.stacks import SHOW_STACK
from sizewise.config.settings import WorkerSettings
from sizewise.errors import PeerError, Refusal
from sizewise.http.headers import forwarded
from sizewise.http.proxies import Proxies
from sizewise.wire.codec import Decoder, encode
from sizewise.wire.messages import Cancel, Chunk, Failed, Heartbeat, Message, Reply, Report, Submit, Upload
from sizewise.worker.pool.app_process import AppProcess
from sizewise.worker.pool.invocation import Invocation, is_readable
from sizewise.worker.pool.process_tree import ProcessTree
from sizewise.worker.pool.spawner import Spawner
from sizewise.worker.pool.template import NewChild, Template

_FINISH_TIMEOUT, _UNWIND_TIMEOUT = 0.1, 1.0
"""Seconds that a request gets before it is interrupted, and then before its process is killed."""
_REPORT_TIMEOUT = 5.0
"""The second of those, once it says that the interruption has reached its code."""
_BODY_FILE = encode(Upload(0, b""))


async def load(settings: WorkerSettings, spawner: Spawner, strict: bool) -> Template:
    proxies = Proxies(settings.trust_proxy)

    async def connect(child: NewChild) -> _WsgiProcess:
        loop = asyncio.get_running_loop()
        return (await loop.create_connection(lambda: _WsgiProcess(child, proxies), sock=child.channel))[1]

    return await Template(settings, spawner, connect).load(strict)


class _WsgiProcess(AppProcess, asyncio.Protocol):
    tree: ProcessTree
    _asked = False

    def __init__(self, child: NewChild, proxies: Proxies) -> None:
        super().__init__()
        self._proxies = proxies
        self.tree, self._decoder = child.tree, Decoder()
        self.tree.scan(time.monotonic())
        self._descriptor = child.channel.fileno()
        self._invocation: Invocation | None = None
        self._timer: asyncio.TimerHandle | None = None

    def serve(self, invocation: Invocation) -> None:
        exchange, body = invocation.exchange, invocation.exchange.body
        invocation.begin(self, self.tree, self.tree.begin_request(invocation.began))
        headers = forwarded(exchange)
        if not self._proxies.trusts(exchange.peer, exchange.endpoints):  # Only a proxy may send SCRIPT_NAME.
            headers = tuple([each for each in headers if b"_" not in each[0]])
        head = exchange.method, exchange.target, headers, exchange.client, exchange.secure
        request = Submit(0, 0, 0, 1, 1, *head, len(body), body if isinstance(body, bytes) else b"", exchange.peer)
        request.endpoints, request.is_http11 = exchange.endpoints, exchange.is_http11
        request.request_id, request.request_start = exchange.request_id, exchange.request_start
        frame = encode(request)
        if not isinstance(body, bytes):
            channel = socket.socket(fileno=self._descriptor)  # Borrowed, since no descriptor may be free.
            try:
                with contextlib.suppress(OSError):
                    socket.send_fds(channel, [_BODY_FILE], [body.rewound()])
            finally:
                channel.detach()
        self._transport.write(frame)
        self._invocation = invocation

    def dismiss(self) -> None:
        self._transport.write_eof()

    def reopen_logs(self) -> None:
        self.tree.signal_leader(signal.SIGUSR1)

    def show_stack(self, invocation: Invocation) -> None:
        self.signal_though_paused(SHOW_STACK)

    # From the invocation.

    @property
    def waits_for_us(self) -> bool:
        return is_readable(self._descriptor)

    def pause(self) -> None:
        self._transport.pause_reading()

    def resume(self) -> None:
        self._transport.resume_reading()

    def hang_up(self) -> None:
        self._transport.write(encode(Cancel(0)))

    def interrupt(self) -> None:
        """If it can be, the process is saved, with its connections and caches."""

        def ask() -> None:
            self._timer, self._asked = loop.call_later(_UNWIND_TIMEOUT, self.kill), True
            self.tree.signal_leader(signal.SIGINT)

        loop = asyncio.get_running_loop()
        self._timer = self._timer or loop.call_later(_FINISH_TIMEOUT, ask)

    # From the transport.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = typing.cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        try:
            for message in self._decoder.feed(data):
                self._handle(message)
        except PeerError:
            self.kill()
            self._transport.abort()

    def _handle(self, message: Message) -> None:
        if type(message) is Heartbeat:
            self.idle_since = time.monotonic()
            if self._timer and self._asked:  # It is unwinding, which may include reporting the error.
                self._timer.cancel()
                self._timer, self._asked = asyncio.get_running_loop().call_later(_REPORT_TIMEOUT, self.kill), False
        elif type(message) is Upload:
            self.connections = msgspec.json.decode(message.data, type=dict[str, int])
            if not self.retired:
                self.on_connections(self.connections)
        elif not (invocation := self._invocation):
            raise PeerError("it speaks out of turn")
        elif type(message) is Report:
            self._end(invocation)
        elif type(message) is Reply:
            self.failed = message.status >= 500
            head = message.status, message.reason, message.headers
            invocation.respond(*head, message.body, message.last, message.service)
        elif type(message) is Chunk:
            invocation.write(message.body, message.last, message.service)
            if invocation.client_left:  # It may have read the first `Cancel` together with the request.
                self.hang_up()
        elif type(message) is Failed:
            self.failed = True
            invocation.fail(Refusal(message.status, message.detail))

    def connection_lost(self, exc: Exception | None) -> None:
        self.exited()
        if invocation := self._invocation:
            invocation.fail(Refusal(502, "the application's process crashed"))
            self._end(invocation)

    def _end(self, invocation: Invocation) -> None:
        if self._timer:
            self._timer.cancel()
        if invocation.behind:
            self.resume()
        self._invocation = self._timer = None
        self._asked = False
        invocation.end()
