import asyncio

import pytest

from tests.integration.backends.mocks import Backend
from tests.integration.peers import dispatcher_for


@pytest.fixture
async def pair():
    backends = Backend(), Backend()
    for backend in backends:
        await backend.open()
    yield backends
    for backend in backends:
        backend.crash()
    await asyncio.sleep(0)


@pytest.fixture
def backend(pair):
    return pair[0]


@pytest.fixture
def front(start):
    """In a thread, so that the backends can answer its first checks."""

    def launch(backends, *flags, prefix=""):
        named = (f"--backend=http://{each.name}{prefix}" for each in backends)
        return dispatcher_for(start, [], *named, *flags)

    return launch
