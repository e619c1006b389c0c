"""What a worker tells a new process, and the one line of JSON with which that answers."""

import socket
from typing import Literal

import msgspec

from sizewise.child.numeric import loaded_libraries, uses_cuda

CLIENT = b"sizewise-client"
"""The last header of each request to an ASGI child: the `Connection` that it came on, in JSON."""
STOPPING = b"\0stopping"
"""A line that tells an ASGI child that it will soon be dismissed."""

NATIVE_THREADS = "starts native threads"

PROTOCOL = 2
"""Between a worker and its children, which are of different releases if Sizewise is upgraded while it runs."""


class Connection(msgspec.Struct, array_like=True, frozen=True):
    client: tuple[str, int]
    server: tuple[str, int | None] | None
    secure: bool
    http_version: str
    key: str


class Orders(msgspec.Struct):
    interface: Literal["wsgi", "asgi"]
    target: str
    root_path: str
    preload: bool | None
    protocol: int = 0
    gunicorn_config: str = ""
    tracebacks: bool = False
    """Whether to print that of an import that fails."""
    log_level: str = "info"


class Greeting(msgspec.Struct):
    pid: int = 0
    socket: str = ""
    """Where an ASGI child listens: a Unix socket in the abstract namespace."""
    key: str = ""
    """Any local user can reach that socket, so each request must bring this."""
    template: bool = False
    hazard: str = ""
    """Why the application cannot be forked."""
    flaw: str = ""
    """What went wrong in a part of the application that it would load only for its first request."""
    sources: list[str] = []
    """The files of the modules that it has imported. A forked child leaves them out."""
    libraries: list[str] = []
    """Those of `sizewise.child.numeric` that it has imported."""
    gpu: bool = False
    framework: str = ""
    """One that keeps sessions in memory, if the application uses any."""
    error: str = ""
    """Why the process is of no use."""

    @property
    def has_model(self) -> bool:
        return any(each != "numpy" for each in self.libraries)


def greet(channel: socket.socket, greeting: Greeting) -> None:
    greeting.libraries, greeting.gpu = loaded_libraries(), uses_cuda()  # By now an ASGI lifespan has run, too.
    channel.sendall(msgspec.json.encode(greeting) + b"\n")
