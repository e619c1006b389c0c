"""What a worker tells a new process, and the one line of JSON with which that answers."""

import socket
from typing import Literal

import msgspec

CLIENT = b"sizewise-client"
"""The last header of each request to an ASGI child: the client's address, and an s if it is secure."""


class Orders(msgspec.Struct):
    interface: Literal["wsgi", "asgi"]
    target: str
    root_path: str
    preload: bool | None


class Greeting(msgspec.Struct):
    pid: int = 0
    port: int = 0
    """Where an ASGI child listens, on loopback."""
    template: bool = False
    hazard: str = ""
    """Why the application cannot be forked."""
    flaw: str = ""
    """What went wrong in a part of the application that it would load only for its first request."""
    error: str = ""
    """Why the process is of no use."""


def greet(channel: socket.socket, greeting: Greeting) -> None:
    channel.sendall(msgspec.json.encode(greeting) + b"\n")
