"""`--reload`: loading the code again whenever it is saved. An import that fails waits for the next save."""

import asyncio
import contextlib
import importlib.util
import logging
from collections.abc import Awaitable, Callable
from pathlib import Path

from sizewise.errors import UsageError
from sizewise.runtime.output import say
from sizewise.worker.pool.sources import Stamps, code_in, stamps_of

log = logging.getLogger(__name__)

_POLL = 0.3


class Watcher:
    def __init__(self, folder: Path) -> None:
        self._saved = asyncio.Event()
        self._tasks = [asyncio.create_task(self._watch(folder, stamps_of(code_in(folder))))]

    async def follow(self, load: Callable[[], Awaitable[None]], reload: Callable[[], Awaitable[None]]) -> None:
        """Returns once the code has loaded, and goes on reloading it."""
        while not await self._succeeds(load):
            await self._saved.wait()
        self._tasks.append(asyncio.create_task(self._reload_on_save(reload)))

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _reload_on_save(self, reload: Callable[[], Awaitable[None]]) -> None:
        while await self._saved.wait():
            if await self._succeeds(reload):
                say("Reloaded.")

    async def _succeeds(self, load: Callable[[], Awaitable[None]]) -> bool:
        self._saved.clear()
        try:
            await load()
        except UsageError as error:
            log.error("%s; waiting for the next save", error)
            return False
        return True

    async def _watch(self, folder: Path, stamps: Stamps) -> None:
        """Poll the files, as gunicorn does. That also works where a container's folder is mounted from its host."""
        while True:
            await asyncio.sleep(_POLL)
            before, stamps = stamps, await asyncio.to_thread(stamps_of, code_in(folder))
            for file, _ in stamps.items() ^ before.items():
                with contextlib.suppress(
                    OSError
                ):  # Python's cache goes by whole seconds, and would miss a quick save.
                    Path(importlib.util.cache_from_source(file)).unlink()
                self._saved.set()
