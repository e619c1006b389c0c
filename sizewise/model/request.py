"""The request behind a job, for a policy that routes by tenant or by path."""

from collections.abc import Mapping, Sequence

from multidict import CIMultiDict


class Request:
    """Its text is decoded only when it is asked for, since most policies never do."""

    __slots__ = ("_headers", "_target", "method")

    def __init__(self, method: str, target: bytes, headers: Sequence[tuple[bytes, bytes]]) -> None:
        self.method, self._target, self._headers = method, target, headers

    @property
    def target(self) -> str:
        """The path and the query, as the client wrote them."""
        return self._target.decode(errors="replace")

    @property
    def headers(self) -> Mapping[str, str]:
        """The headers by name, in any case. A repeated header gives its first value."""
        return CIMultiDict((name.decode("latin-1"), value.decode("latin-1")) for name, value in self._headers)


BLANK = Request("GET", b"/", ())
"""What a simulated job has."""
