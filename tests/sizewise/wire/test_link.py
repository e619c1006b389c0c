import asyncio
import socket

import pytest
import uvloop

from sizewise.config.address import Address
from sizewise.wire.link import Link
from sizewise.wire.messages import Heartbeat


class TooLate(Link):
    """Its connection is made in the very turn of the loop in which connecting times out."""

    losses = 0

    def connection_made(self, transport):
        super().connection_made(transport)
        self.send(Heartbeat())
        self.opening.cancel()

    def handle(self, message):
        pass

    def beat(self):
        self.send(Heartbeat())

    def lost(self, reason):
        self.losses += 1


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def test_a_link_that_is_given_up_as_it_connects_ends_once_and_writes_no_more(run):
    async def main(port):
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        link = TooLate(600)
        link.opening = asyncio.create_task(link.open(Address("127.0.0.1", port), None, ""))
        await asyncio.wait([link.opening])
        link.send(Heartbeat())
        link.flush()
        assert link.opening.cancelled() and link.closed.done() and link.losses == 1 and not errors

    with socket.create_server(("127.0.0.1", 0)) as server:
        run(main(server.getsockname()[1]))
