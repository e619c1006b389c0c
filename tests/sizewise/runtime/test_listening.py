import asyncio
import socket
from contextlib import closing

import pytest
import uvloop

from sizewise.config.address import Address
from sizewise.runtime.clock import fine_loop
from sizewise.runtime.listening import Listener


@pytest.mark.parametrize("loop", [fine_loop, uvloop.new_event_loop])
def test_small_writes_do_not_wait_for_acknowledgements(loop):
    async def accepted():
        found = asyncio.Queue()

        class Asking(asyncio.Protocol):
            def connection_made(self, transport):
                found.put_nowait(
                    transport.get_extra_info("socket").getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
                )
                transport.abort()

        with closing(Listener(Address("127.0.0.1", 0))) as listener:
            listener.serve(Asking)
            with socket.create_connection(("127.0.0.1", listener.address.port)):
                return await found.get()

    with asyncio.Runner(loop_factory=loop) as runner:
        assert runner.run(accepted())


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this system has no IPv6")
def test_every_ipv6_address_includes_those_of_ipv4():
    with closing(Listener(Address("::", 0))) as listener:
        socket.create_connection(("127.0.0.1", listener.sockets[0].getsockname()[1]), 5).close()
