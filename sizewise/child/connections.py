"""The servers to which this process holds connections."""

import ctypes
import os
import socket
import sys
from collections import Counter

from sizewise.config.address import UNIX, Address

_LIBC = ctypes.CDLL(None)
_HOSTS: dict[int, slice] = {socket.AF_INET: slice(4, 8), socket.AF_INET6: slice(8, 24)}
_STANDARD_STREAMS = 3


def connections() -> Counter[str]:
    try:
        descriptors = [each for each in map(int, os.listdir("/proc/self/fd")) if each >= _STANDARD_STREAMS]  # noqa: PTH208
    except OSError:
        return Counter()
    return Counter(filter(None, map(_peer, descriptors)))


def _peer(descriptor: int) -> str:
    """A `socket` object around somebody else's descriptor could change whether that blocks."""
    buffer, length = ctypes.create_string_buffer(128), ctypes.c_uint(128)
    if _LIBC.getpeername(descriptor, buffer, ctypes.byref(length)):
        return ""
    raw = buffer.raw
    if (family := int.from_bytes(raw[:2], sys.byteorder)) in _HOSTS:
        return str(Address(socket.inet_ntop(family, raw[_HOSTS[family]]), int.from_bytes(raw[2:4], "big")))
    path = raw[2:].partition(b"\0")[0] if family == socket.AF_UNIX else b""
    return UNIX + path.decode(errors="replace") if path else ""
