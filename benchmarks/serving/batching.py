"""`--backend-slots auto` before mock servers that batch 1, 8 and 32 requests, all at the same time.

Run `python -m benchmarks.serving.batching`. Each mock streams a token every 20 ms to each request in its batch, and
queues the others. 100 closed-loop clients ask for 10 to 90 tokens. The figures cover the last third of the run.
"""

import asyncio
import time
from random import Random

import aiohttp
import cyclopts
from aiohttp import web

from benchmarks.support.checks import Check, Row, conclude
from tests.integration.processes import Processes

_STEP = 0.02


async def measure(batch: int, seconds: float, start: Processes) -> Row:
    slots, rng, began = asyncio.Semaphore(batch), Random(batch), time.monotonic()
    counted_from, row = began + 2 * seconds / 3, {"batch": batch, "held": 0, "most_held": 0, "tokens": 0}

    async def generate(request: web.BaseRequest) -> web.StreamResponse:
        row["held"] += 1
        row["most_held"] = max(row["most_held"], row["held"])
        try:
            async with slots:
                await (response := web.StreamResponse()).prepare(request)
                for _ in range(int(request.query["n"])):
                    await asyncio.sleep(_STEP - time.monotonic() % _STEP + 0.001)
                    await response.write(b"data: token\n\n")
                    row["tokens"] += time.monotonic() > counted_from
        finally:
            row["held"] -= 1
        return response

    async def client(session: aiohttp.ClientSession) -> None:
        while True:
            async with session.post(f"/generate?n={rng.randint(10, 90)}") as response:
                await response.read()

    handlers = web.Server(generate, handler_cancellation=True)
    async with await asyncio.get_running_loop().create_server(handlers, "127.0.0.1", 0) as server:
        flags = f"--backend=http://127.0.0.1:{server.sockets[0].getsockname()[1]}", "--backend-slots=auto"
        front = await asyncio.to_thread(start.dispatcher, [], *flags)
        async with aiohttp.ClientSession(front.url) as session:
            clients = asyncio.gather(*(client(session) for _ in range(100)))
            await asyncio.wait([clients], timeout=began + seconds - time.monotonic())
            share = row["tokens"] / (seconds / 3 * batch / _STEP)
            clients.cancel()
            await asyncio.gather(clients, return_exceptions=True)
    return {"batch": batch, "most_held": row["most_held"], "share_of_best_throughput": round(share, 3)}


def main(*, seconds: float = 60, json: bool = False) -> None:
    async def together() -> list[Row]:
        with Processes() as start:
            return await asyncio.gather(*(measure(batch, seconds, start) for batch in (1, 8, 32)))

    rows, checks = asyncio.run(together()), []
    for row in rows:
        lost, held = round(1 - row["share_of_best_throughput"], 3), row["most_held"] / row["batch"]
        checks += [
            Check(f"batch {row['batch']}: throughput lost", lost, 0.1),
            Check(f"batch {row['batch']}: held ÷ batch", held, 2),
        ]
    conclude({"mocks": rows}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
