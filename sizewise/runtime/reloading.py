"""Obeying SIGHUP, and telling `sizewise reload` how that went."""

import asyncio
import contextlib
import logging
import os
import socket
import struct
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from sizewise.errors import SizewiseError, one_line
from sizewise.runtime.folder import follow, named_folder

log = logging.getLogger(__name__)

RELOADED = b"reloaded"


@dataclass
class Release:
    """What this process runs, for its admin port."""

    loaded_at: float
    """Unix time."""
    folder: str | None = None
    """Where the application is, with links followed."""
    refusal: str | None = None
    """Why the last reload was refused, if it was."""


RELEASE = Release(time.time())


def result_address(pid: int) -> str:
    """Where `sizewise reload PID` waits for the result."""
    return f"\0sizewise-reload-{pid}"


def peer_of(connection: socket.socket) -> tuple[int, int]:
    """The process and the user at the other end."""
    pid, user, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return pid, user


class Reloads:
    """Signals that come during a reload make one more. No error ends them, or the server."""

    def __init__(self, main: int | None = None) -> None:
        """`main` is the process that users signal, if that is another."""
        self._due, self._folder, self._main = asyncio.Event(), named_folder(), main or os.getpid()
        self.ask = self._due.set

    async def obey(self, reload: Callable[[], Awaitable[None]], refusal: str, done: Callable[[bool], None]) -> None:
        """`done` is told whether the reload was refused."""
        while await self._due.wait():
            self._due.clear()
            with socket.socket(socket.AF_UNIX) as asker:
                # Before the reload, so that nobody takes the result of an earlier one for their own.
                asker.setblocking(False)
                is_asked = not asker.connect_ex(result_address(self._main)) and peer_of(asker)[1] in (
                    0,
                    os.getuid(),
                )
                result = await self._try(reload, refusal)
                done(result != RELOADED)
                if is_asked:
                    with contextlib.suppress(OSError):
                        asker.send(result)

    async def _try(self, reload: Callable[[], Awaitable[None]], refusal: str) -> bytes:
        follow(self._folder)
        try:
            await reload()
        except Exception as error:  # One that we did not foresee, as in a user's own policy, keeps its trace.
            log.error("%s: %s", refusal, error, exc_info=not isinstance(error, SizewiseError | OSError))
            result = f"{refusal}: {one_line(error)}".encode(errors="replace")
            RELEASE.refusal = result.decode()
            return result
        RELEASE.loaded_at, RELEASE.refusal = time.time(), None
        return RELOADED
