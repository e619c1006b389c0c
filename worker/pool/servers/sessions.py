"""Requests that must meet one copy's memory again: `--affinity`, and Socket.IO's long polling."""

import re

from sizewise.http.classifier import RequestKey
from sizewise.http.exchange import Exchange, HeaderList

SOCKET_IO = 0
"""All its clients count as one session, since they send each other messages through the server's memory."""
_ENGINE_IO = re.compile(rb"[?&]EIO=\d")


class Sessions:
    def __init__(self, affinity: str | None) -> None:
        self._key = RequestKey.parse(affinity or "")

    def of_request(self, exchange: Exchange) -> int | None:
        """A hash, since keys may be long or secret."""
        if _ENGINE_IO.search(exchange.target):
            return SOCKET_IO
        return hash(key) if self._key and (key := self._key.read(exchange.headers)) else None

    def of_response(self, headers: HeaderList) -> int | None:
        """A session begins in the copy that gives its key out."""
        if not self._key:
            return None
        given = [
            (b"cookie", value.partition(b";")[0]) if name.lower() == b"set-cookie" else (name, value)
            for name, value in headers
        ]
        return hash(key) if (key := self._key.read(given)) else None
