"""Ties another project's server to the launcher's lifeline, so that it ends with the launcher, even on SIGKILL.

    python -m sizewise.deploy.launching.tether HOST:PORT PATH PROGRAM ARGUMENT…

The server counts as ready once it answers a GET of PATH with 200.
"""

import asyncio
import contextlib
import subprocess
import sys
from collections.abc import Sequence

from sizewise.config.address import Address
from sizewise.runtime.process import Lifecycle

GRACE = 5.0


async def _answers(address: Address, path: str) -> bool:
    with contextlib.suppress(OSError):
        async with asyncio.timeout(1):
            reader, writer = await asyncio.open_connection(address.host, address.port)
            with contextlib.closing(writer):
                writer.write(f"GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n".encode())
                return b" 200 " in await reader.readline()
    return False


async def _hold(address: Address, path: str, command: Sequence[str]) -> int:
    life, ready = Lifecycle(), False
    with subprocess.Popen(command, stdout=sys.stderr) as server:
        while server.poll() is None and not life.stopping.is_set():
            if not ready and (ready := await _answers(address, path)):
                life.ready({"listen": address})
            await asyncio.sleep(0.2)
        server.terminate()
        await life.drain(lambda: server.poll() is not None, GRACE)
        server.kill()
    return server.returncode if server.returncode >= 0 else 128 - server.returncode


if __name__ == "__main__":
    sys.exit(asyncio.run(_hold(Address.parse(sys.argv[1]), sys.argv[2], sys.argv[3:])))
