"""Socket activation and readiness, as in sd_listen_fds(3) and sd_notify(3)."""

import os
import signal

READY = signal.SIGURG
"""With which a serving process tells its parent. Any other process ignores it."""
ACTIVATED: list[int] = []
"""The descriptors that systemd has passed to this process."""
_FIRST = 3


def take_activated_sockets() -> None:
    """The application is not to see the variables."""
    count, pid, _ = (os.environ.pop(name, "") for name in ("LISTEN_FDS", "LISTEN_PID", "LISTEN_FDNAMES"))
    if pid == str(os.getpid()) and count.isdecimal() and 0 < int(count) < 1000:
        ACTIVATED.extend(range(_FIRST, _FIRST + int(count)))
        os.environ.setdefault("SIZEWISE_LISTEN", f"fd://{_FIRST}")


def notify_ready() -> None:
    """systemd listens only to a service's main process."""
    if path := os.environ.pop("NOTIFY_SOCKET", ""):
        import contextlib
        import socket

        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(b"READY=1", socket.MSG_DONTWAIT, "\0" + path[1:] if path[0] == "@" else path)
