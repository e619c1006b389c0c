"""The template: a process that has imported the application, serves no request, and forks those that do."""

import contextlib
import os
import signal
import socket
import warnings
from pathlib import Path

from sizewise.child.greeting import Greeting, greet


def fork() -> int:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # About threads, which we check.
        return os.fork()


def fork_on_demand(control: socket.socket) -> socket.socket | None:
    """Returns in each child, with its socket. In the template it returns None, once the worker is done with it.

    The worker says so with another byte than "+". We then wait for the last child, since the application's exit
    handlers are about to run. If the worker has died we kill them, in case its reaper has died with it.
    """
    usual = signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel then leaves no zombie.
    while (received := socket.recv_fds(control, 1, 1))[0] == b"+":
        if not received[1]:  # We are out of descriptors. The kernel has closed the socket, so the worker knows.
            continue
        channel = socket.socket(fileno=received[1][0])
        channel.set_inheritable(False)
        try:
            if not fork():
                os.setpgid(0, 0)
                signal.signal(signal.SIGCHLD, usual or signal.SIG_DFL)
                control.close()
                return channel
        except Exception as error:
            with contextlib.suppress(OSError):
                greet(channel, Greeting(error=f"cannot fork: {error!r}"))
        channel.close()
    if received[0]:
        with contextlib.suppress(ChildProcessError):
            os.wait()
    else:
        _kill_children()
    return None


def _kill_children() -> None:
    with contextlib.suppress(FileNotFoundError):
        for child in Path("/proc/thread-self/children").read_text().split():
            with contextlib.suppress(OSError):
                os.killpg(int(child), signal.SIGKILL)
