"""WebSockets: after a server's 101, bytes pass both ways untouched, each way as fast as its reader.

This tunnel ends at a server's own connection, so TCP holds back whichever side is too fast. The dispatcher has a
second kind, `_LinkTunnel`, because a link is shared by many jobs and must never stop reading: there each WebSocket
needs credit of its own. All that the two have in common is in `WebSocket`.
"""

from collections.abc import Callable

from sizewise.errors import Refusal
from sizewise.http.client import Call, Connection
from sizewise.http.exchange import Exchange, HeaderList
from sizewise.http.websocket import WebSocket


class Tunnel(WebSocket, Call):
    def __init__(
        self, exchange: Exchange, connection: Connection, first: bytes, closed: Callable[[], None] = lambda: None
    ) -> None:
        super().__init__(exchange, first)
        self.connection, self._closed = connection, closed
        exchange.source = connection.call = self
        connection.on_congestion = exchange.hold

    # From the server.

    def on_response(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        self.exchange.respond(status, reason, headers, body, last)
        self.exchange.switch(self)

    def on_data(self, body: bytes, last: bool) -> None:
        self.to_client(body, last)

    def on_failure(self, reason: str, sent: bool) -> None:
        self.exchange.fail(Refusal(502, reason, "worker_lost"))

    # From the client.

    def feed_data(self, data: bytes) -> None:
        if self.connection and not self.connection.transport.is_closing():
            self.connection.transport.write(data)

    def feed_eof(self) -> None:
        """However the exchange has ended."""
        self.exchange.source = None
        if connection := self.connection:
            connection.call = connection.on_congestion = self.connection = None
            connection.transport.close()  # What the client sent last still goes out.
        self._closed()
