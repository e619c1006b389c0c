"""The method and target of each request in a log, packed into one block of memory."""

import re
from array import array
from urllib.parse import quote

_LINE = re.compile(r" *(?:([A-Za-z-]{1,20}) +)?(?:[A-Za-z]+://[^/? ]*|(?=/))(\S*)")
_ESCAPE = re.compile(r"\\x([0-9A-Fa-f]{2})")
_VISIBLE = bytes(range(0x21, 0x7F))


class Requests:
    def __init__(self) -> None:
        self._text, self._ends = bytearray(), array("Q", [0])

    def add(self, text: str) -> None:
        """A request line, a URL or a path, perhaps after a method."""
        self._text += text[:8192].encode(errors="replace")
        self._ends.append(len(self._text))

    def __getitem__(self, index: int) -> tuple[str, bytes]:
        """The target has no host, and is safe to send. It is empty if the log has none that makes sense."""
        if not (match := _LINE.match(self._text[self._ends[index] : self._ends[index + 1]].decode())):
            return "-", b""
        target = quote(_ESCAPE.sub(r"%\1", match[2]), _VISIBLE)
        return (match[1] or "GET").upper(), b"/" + target.removeprefix("/").encode()
