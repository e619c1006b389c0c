"""Requests that must meet one copy's memory again: `--affinity`, and Socket.IO's long polling."""

import re
from collections import OrderedDict

from sizewise.http.classifier import RequestKey
from sizewise.http.exchange import Exchange, HeaderList

SOCKET_IO = 0
"""All its clients count as one session, since they send each other messages through the server's memory."""
_MOST_MADE, _JUST = 256, 10.0
_ORIGIN = re.compile(rb"^https?://[^/]*")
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


class Creations:
    """Notices state in memory that we do not know of: one copy does not find what another has just made."""

    def __init__(self) -> None:
        self._made: OrderedDict[bytes, tuple[object, float]] = OrderedDict()

    def is_lost(self, copy: object, exchange: Exchange, status: int, headers: HeaderList, now: float) -> bool:
        """What was made is at the response's Location, or just below the path that was posted to."""
        if exchange.method == "POST" and status in (200, 201, 202, 303):
            location = next((value for name, value in headers if name.lower() == b"location"), b"")
            self._made[place := _path(location) if location else _path(exchange.target) + b"/"] = copy, now
            self._made.move_to_end(place)
            if len(self._made) > _MOST_MADE:
                self._made.popitem(last=False)
        elif status == 404:
            path = _path(exchange.target)
            maker, when = self._made.get(path) or self._made.get(path.rpartition(b"/")[0] + b"/") or (copy, now)
            return maker is not copy and now < when + _JUST
        return False


def _path(url: bytes) -> bytes:
    return _ORIGIN.sub(b"", url[:512]).partition(b"?")[0].rstrip(b"/")
