"""The end of a process: it has time for all that it has started, and no kill is silent."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable

from sizewise.worker.pool.process_tree import ProcessTree

log = logging.getLogger(__name__)

_POLL = 0.02


async def await_exit(
    tree: ProcessTree,
    patience: float,
    flag: str,
    gone: Awaitable[object],
    routes: Callable[[], Iterable[str]] = tuple,
) -> None:
    """Wait until it is `gone` and its programs have ended. If patience ends first, or on a cancel, kill them."""
    began = time.monotonic()
    try:
        async with asyncio.timeout(patience):
            await gone
            while tree.running:
                await asyncio.sleep(max(_POLL, (time.monotonic() - began) / 50))
    except TimeoutError:
        _report(tree, f"its time is up ({flag})", routes())
    except asyncio.CancelledError:
        _report(tree, "the server is stopping (--grace)", routes())
        raise
    finally:
        tree.kill()


def _report(tree: ProcessTree, why: str, routes: Iterable[str]) -> None:
    if left := [*(f"a request to {route!r:.100}" for route in sorted(set(routes))), *tree.describe()]:
        log.warning("killing process %d, since %s; still running: %.600s", tree.pid, why, ", ".join(left))
