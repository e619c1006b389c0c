"""Clients of several tenants. Each tenant connects from a loopback address of its own."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass

from benchmarks.support.servers import CORES, python, sizewise

FLOODER, OTHER = "127.0.0.1", "127.0.0.2"


def gunicorn(*flags: str) -> list[str]:
    return python("gunicorn", "--bind=127.0.0.1:{port}", "--preload", *flags, "tenants:app")


def ours(*flags: str) -> list[str]:
    return sizewise("--wsgi=tenants:app", *flags)


GUNICORNS = {
    f"gunicorn -w {2 * CORES + 1}": gunicorn(f"-w{2 * CORES + 1}"),
    "gunicorn -w 32": gunicorn("-w32"),
    f"gunicorn -w {CORES} --threads 8": gunicorn(f"-w{CORES}", "--threads=8"),
}


@dataclass
class Answer:
    sent: float
    status: int = 0
    """0 if the client left first."""
    first_byte: float = 0.0
    took: float = 0.0


async def ask(port: int, request: str, source: str = FLOODER, headers: str = "", patience: float = 60) -> Answer:
    """`request` is a method and a target."""
    answer = Answer(time.monotonic())
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(patience):
            reader, writer = await asyncio.open_connection("127.0.0.1", port, local_addr=(source, 0))
            try:
                writer.write(f"{request} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n{headers}\r\n".encode())
                status = int((await reader.readline()).split()[1])
                answer.first_byte = time.monotonic() - answer.sent
                await reader.read()
                answer.status = status
            finally:
                writer.close()
    answer.took = time.monotonic() - answer.sent
    return answer


@contextlib.asynccontextmanager
async def closed_loop(
    clients: int, port: int, request: str, headers: str = "", source: str = FLOODER
) -> AsyncIterator[list[Answer]]:
    """Gives the answers so far. A client that is refused tries again after 100 ms."""
    answers: list[Answer] = []

    async def keep_asking() -> None:
        while True:
            answers.append(answer := await ask(port, request, source, headers))
            await asyncio.sleep(0.1 * (answer.status != 200))

    tasks = [asyncio.create_task(keep_asking()) for _ in range(clients)]
    try:
        yield answers
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
