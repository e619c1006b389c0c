"""Obeying SIGHUP."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from sizewise.errors import SizewiseError
from sizewise.runtime.folder import follow, named_folder

log = logging.getLogger(__name__)


class Reloads:
    """Signals that come during a reload make one more. No error ends them, or the server."""

    def __init__(self) -> None:
        self._due, self._folder = asyncio.Event(), named_folder()
        self.ask = self._due.set

    async def obey(self, reload: Callable[[], Awaitable[None]], refusal: str, done: Callable[[bool], None]) -> None:
        """`done` is told whether the reload was refused."""
        while await self._due.wait():
            self._due.clear()
            follow(self._folder)
            try:
                await reload()
            except Exception as error:  # One that we did not foresee, as in a user's own policy, keeps its trace.
                log.error("%s: %s", refusal, error, exc_info=not isinstance(error, SizewiseError | OSError))
                done(True)
            else:
                done(False)
