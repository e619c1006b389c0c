"""WebSockets: after a backend's 101, bytes pass both ways untouched, each way as fast as its reader."""

from sizewise.errors import Refusal
from sizewise.http.client import Call, Connection
from sizewise.http.exchange import Exchange, HeaderList
from sizewise.http.response import HttpExchange


def wants_websocket(exchange: Exchange) -> bool:
    return exchange.upgrade and any(
        name.lower() == b"upgrade" and value.lower() == b"websocket" for name, value in exchange.headers
    )


class Tunnel(Call):
    def __init__(self, exchange: Exchange, connection: Connection) -> None:
        assert isinstance(exchange, HttpExchange)
        self._exchange, self.connection = exchange, connection
        exchange.source = connection.call = self
        connection.on_congestion = self._hold_client

    # From the backend.

    def on_response(self, status: int, reason: bytes, headers: HeaderList, body: bytes, last: bool) -> None:
        self._exchange.respond(status, reason, headers, body, last)
        if self._exchange.status == 101 and self._exchange.protocol.connected:
            self._exchange.switch(self)
        else:
            self.abandon()

    def on_data(self, body: bytes, last: bool) -> None:
        self._exchange.write(body, last)

    def on_failure(self, reason: str, sent: bool) -> None:
        self._exchange.fail(Refusal(502, reason, "worker_lost"))

    def _hold_client(self, congested: bool) -> None:
        if client := self._exchange.protocol.transport:
            (client.pause_reading if congested else client.resume_reading)()

    # From the client.

    def feed_data(self, data: bytes) -> tuple[bool, bytes]:
        if self.connection and not self.connection.transport.is_closing():
            self.connection.transport.write(data)
        return False, b""

    def feed_eof(self) -> None:
        self._exchange.write(b"", last=True)
        if self.connection:
            self.connection.transport.close()  # What the client sent last still goes out.
