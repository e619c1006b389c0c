"""The PROXY protocol, versions 1 and 2, as HAProxy's proxy-protocol.txt defines them."""

import asyncio
import ipaddress
import socket
import struct

from sizewise.errors import PeerError

Ends = tuple[tuple[str, int], tuple[str, int]]
"""The client's address and the one that it connected to."""
_V1, _V2 = b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"
_LONGEST_LINE = 107
_LOCAL, _PROXY = 0x20, 0x21
_WIDTHS = {0x11: 4, 0x21: 16}
"""Of an address, for TCP over IPv4 and over IPv6."""


async def read_header(connection: socket.socket) -> Ends | None:
    """Reads no byte beyond it. None says that the proxy speaks for itself. Raises `PeerError`."""

    async def read(count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (more := await asyncio.get_running_loop().sock_recv(connection, count - len(data))):
                raise ConnectionResetError
            data += more
        return data

    connection.setblocking(False)
    if (start := await read(len(_V2))) == _V2:
        command, family, length = struct.unpack("!BBH", await read(4))
        return _binary(command, family, await read(length))
    while start.startswith(_V1) and len(start) < _LONGEST_LINE:
        if (start := start + await read(1)).endswith(b"\r\n"):
            return _text(start.decode("latin-1").split())
    raise PeerError("it does not begin with a PROXY header")


def _text(words: list[str]) -> Ends | None:
    match words:
        case [_, "UNKNOWN", *_]:
            return None
        case [_, "TCP4" | "TCP6", client, server, *ports] if len(ports) == 2:
            if all(each.isdecimal() and int(each) < 2**16 for each in ports):
                return (_address(client), int(ports[0])), (_address(server), int(ports[1]))
    raise PeerError("its PROXY header is malformed")


def _binary(command: int, family: int, body: bytes) -> Ends | None:
    if command == _LOCAL or (command == _PROXY and family not in _WIDTHS):
        return None
    if command != _PROXY or len(body) < 2 * (width := _WIDTHS[family]) + 4:
        raise PeerError("its PROXY header is malformed")
    client, server, client_port, server_port = struct.unpack_from(f"!{width}s{width}sHH", body)
    return (_address(client), client_port), (_address(server), server_port)


def _address(given: str | bytes) -> str:
    try:
        return str(ipaddress.ip_address(given)).partition("%")[0]
    except ValueError:
        raise PeerError("its PROXY header has a malformed address") from None
