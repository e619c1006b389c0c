"""`sizewise watch`."""

import asyncio
import contextlib
from collections.abc import Callable, Iterable

import aiohttp

from sizewise.config.address import Address
from sizewise.config.setting_types import HostPort
from sizewise.deploy.summary import url
from sizewise.deploy.watch.cluster import ClusterView, Json
from sizewise.deploy.watch.server import serve_page
from sizewise.errors import UsageError
from sizewise.runtime.output import say
from sizewise.runtime.process import Lifecycle


def watch(*admin: str, listen: HostPort | None = None) -> None:
    """Serve a live page that shows the policies and the workers of a whole cluster. Ctrl-C ends it.

    Parameters
    ----------
    admin
        The admin port of each dispatcher, as PORT, HOST:PORT or a URL. Those of their workers are found.
    listen
        Where to serve the page; 127.0.0.1:8090 by default, or a free port if that is taken.
    """
    try:
        admins = [Address.parse(each.removeprefix("http://").rstrip("/")) for each in admin]
    except UsageError as error:
        raise UsageError(f"ADMIN {error}") from None
    if not admins or not all(each.port for each in admins):
        raise UsageError("give the admin port of each dispatcher as PORT or HOST:PORT, as in `sizewise watch 9100`")

    async def run() -> None:
        life = Lifecycle()
        async with watching(lambda: admins, listen) as address:
            say(f"The live page is at {url(address)}")
            life.ready({"listen": address})
            await life.stopping.wait()

    asyncio.run(run())


def watching(
    admins: Callable[[], Iterable[Address]], listen: Address | None = None
) -> contextlib.AbstractAsyncContextManager[Address]:
    view = ClusterView(admins)

    async def look(session: aiohttp.ClientSession) -> Json:
        return {"clusters": [await view.look(session)]}

    return serve_page(listen, look)
