"""`--backend-slots auto` in front of a real llama.cpp server that has `--parallel 4`, beside fixed numbers.

Run `python -m benchmarks.serving.llama_slots MODEL.gguf`, with `llama-server` on the path. The server has one
thread. Sixteen closed-loop clients stream essays of 16 to 48 tokens. The throughput is that of a run's last third.
"""

import asyncio
import time
from pathlib import Path
from random import Random

import aiohttp
import cyclopts

from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.llama import Llama, essay
from tests.integration.processes import Process, Processes

_PARALLEL = 4


async def measure(front: Process, seconds: float) -> Row:
    rng, began, tokens, slots = Random(1), time.monotonic(), [], []

    async def client(session: aiohttp.ClientSession) -> None:
        while True:
            body = essay(rng) | {"max_tokens": rng.randint(16, 48), "stream": True}
            async with session.post("/v1/chat/completions", json=body, raise_for_status=True) as response:
                async for line in response.content:
                    tokens.extend([time.monotonic()] * (b'"content":"' in line))

    async with aiohttp.ClientSession(front.url) as session:
        clients = asyncio.gather(*(client(session) for _ in range(16)))
        while time.monotonic() < began + seconds and not (await asyncio.wait([clients], timeout=1))[0]:
            slots.append(front.status()["workers"][0]["slots"])
        clients.cancel()
        await asyncio.gather(clients, return_exceptions=True)
    counted = sum(each > began + 2 * seconds / 3 for each in tokens)
    return {"tokens_a_second": round(counted / (seconds / 3), 1), "most_slots": max(slots), "last_slots": slots[-1]}


def main(model: Path, *, program: str = "llama-server", seconds: float = 60, json: bool = False) -> None:
    rows = {}
    for slots in 1, _PARALLEL, "auto":
        with Llama(program, model, _PARALLEL) as server, Processes() as start:
            front = start.dispatcher([], f"--backend=http://{server.address}", f"--backend-slots={slots}")
            rows[slots] = {"backend_slots": slots, **asyncio.run(measure(front, seconds))}
    best = max(row["tokens_a_second"] for row in rows.values())
    checks = [
        Check("auto: throughput lost", round(1 - rows["auto"]["tokens_a_second"] / best, 3), 0.1),
        Check("auto: held ÷ batch", rows["auto"]["most_slots"] / _PARALLEL, 2),
    ]
    conclude({"llama.cpp": list(rows.values())}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
