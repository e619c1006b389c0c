"""Where to listen or connect: HOST:PORT, or unix:PATH."""

import ipaddress
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from sizewise.errors import UsageError, quoted

LOOPBACK = "127.0.0.1"
UNIX = "unix:"
_ADDRESS = re.compile(r"(?:(?:\[([0-9A-Za-z:.%]+)\]|((?:[\w-]{1,63}(?:\.|(?=:)))*+)):)?([0-9]{1,5})", re.ASCII)


@dataclass(frozen=True, order=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """A port alone means loopback."""
        if text.startswith(UNIX) and text.isprintable() and not f"0{text.removeprefix(UNIX)}".isdigit():
            return cls(UNIX + str(Path(text.removeprefix(UNIX))), 0)
        if re.fullmatch(r"fd://[0-9]{1,7}", text):
            return cls(text, 0)
        match = _ADDRESS.fullmatch(text.strip())
        if not match or int(match[3]) > 65535:
            raise UsageError(f"takes HOST:PORT, such as 127.0.0.1:8080, or unix:PATH, not {quoted(text)}")
        return cls(match[1] or match[2] or LOOPBACK, int(match[3]))

    @property
    def path(self) -> str | None:
        """The path, if this is a Unix socket."""
        return self.host.removeprefix(UNIX) if self.host.startswith(UNIX) else None

    @property
    def descriptor(self) -> int | None:
        """The descriptor, if this is a socket that the process has inherited."""
        return int(self.host.removeprefix("fd://")) if self.host.startswith("fd://") else None

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost" or bool(self.path)

    def __str__(self) -> str:
        if self.path or self.descriptor is not None:
            return self.host
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
