"""What a worker tells a new process, and the one line of JSON with which that answers."""

import socket

import msgspec


class Orders(msgspec.Struct):
    target: str
    root_path: str
    preload: bool | None


class Greeting(msgspec.Struct):
    pid: int = 0
    template: bool = False
    hazard: str = ""
    """Why the application cannot be forked."""
    flaw: str = ""
    """What went wrong in a part of the application that it would load only for its first request."""
    error: str = ""
    """Why the process is of no use."""


def greet(channel: socket.socket, greeting: Greeting) -> None:
    channel.sendall(msgspec.json.encode(greeting) + b"\n")
