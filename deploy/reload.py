"""`sizewise reload`."""

import itertools
import os
import select
import signal
import socket
import time
from pathlib import Path

from sizewise.config.setting_types import Count, Duration
from sizewise.config.units import format_time
from sizewise.errors import SizewiseError, UsageError
from sizewise.runtime.reloading import RELOADED, peer_of, result_address

_COMMANDS = {b"up", b"worker", b"dispatcher"}


def reload(pid: Count, /, *, timeout: Duration = 300.0) -> None:
    """Make a running server load its new code, and wait for that. If it refuses, fail with the cause.

    Parameters
    ----------
    pid
        The process of `sizewise up`, `worker` or `dispatcher`, such as systemd's $MAINPID.
    timeout
        How long to wait.
    """
    _check(pid)
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.bind(result_address(pid))
        except OSError:
            raise SizewiseError(f"another `sizewise reload` is waiting for process {pid}") from None
        listener.listen()
        try:
            os.kill(pid, signal.SIGHUP)
            results = _results(listener, pid, time.monotonic() + timeout)
        except TimeoutError:
            raise SizewiseError(f"process {pid} gave no result within {format_time(timeout)} (--timeout)") from None
        except OSError as error:
            raise SizewiseError(f"cannot reload process {pid}: {error.strerror}") from None
    for result in results:
        if result != RELOADED:
            raise SizewiseError(result.decode(errors="replace") or f"process {pid} ended during the reload")
    print("Reloaded.")


def _check(pid: int) -> None:
    """SIGHUP would end most other programs."""
    try:
        words = Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
    except OSError:
        raise UsageError(f"there is no process {pid}") from None
    if not any(a.endswith(b"sizewise") and b in _COMMANDS for a, b in itertools.pairwise(words)):
        raise UsageError(f"process {pid} is not `sizewise up`, `worker` or `dispatcher`")


def _results(listener: socket.socket, pid: int, deadline: float) -> list[bytes]:
    """Collect the reload's result from each serving process. They connect as they begin."""
    reloading, results = list[socket.socket](), list[bytes]()
    while reloading or not results:
        if time.monotonic() > deadline:
            raise TimeoutError
        os.kill(pid, 0)
        for ready in select.select([listener, *reloading], [], [], 0.1)[0]:
            if ready is not listener:
                with ready:
                    results.append(ready.recv(2**16))
                reloading.remove(ready)
            elif _belongs_to(pid, peer_of(connection := listener.accept()[0])[0]):
                reloading.append(connection)
            else:
                connection.close()
    return results


def _belongs_to(pid: int, other: int) -> bool:
    return other == pid or Path(f"/proc/{other}/stat").read_text().rpartition(")")[2].split()[1] == str(pid)
