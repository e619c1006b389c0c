"""Two real llama.cpp servers behind Sizewise and behind HAProxy, asked by the `openai` client.

    python -m benchmarks.serving.inference MODEL.gguf [CONTENDER…] [--server PATH]

Visitors arrive at random. Two in three chat for five turns, with a pause before each; the others send one long
document. The load is the work that this takes with perfect caches, as measured first with both servers busy. Every
contender gets the same visitors, and new servers. Under `restart` one server is killed in mid-run, and started
again.

A virtual machine's pace can change by half between one contender and the next, and the load would change with it.
So arrivals, pauses and results all go by a clock that follows the pace at which the servers read.
"""

import asyncio
import sys
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from random import Random
from statistics import fmean

import cyclopts
import numpy as np
import openai

from benchmarks.sizes.kinds import text
from benchmarks.sizes.llama import FLAGS
from benchmarks.support import llama, peers
from benchmarks.support.checks import Check, Row, conclude
from tests.integration.processes import Processes

OURS = {"sizewise": FLAGS, "no-affinity": FLAGS[:-1], "restart": FLAGS}
_HAPROXY = partial(
    peers.haproxy, streams=True
)  # llama.cpp closes a connection after a stream, and does not say so.
PEERS = {
    "leastconn": _HAPROXY,
    "maxconn-1": partial(_HAPROXY, maxconn=1),
    "hash": partial(_HAPROXY, balance="hdr(x-conversation)"),
}
TURNS, CHATTING = 5, 2 / 3


@dataclass
class Answer:
    first: float | None = None
    whole: float | None = None
    timings: dict[str, float] = field(default_factory=dict)
    """The server's own account."""


class Clock:
    """One second passes while a server would read 200 tokens, at the pace of the latest long prompts."""

    def __init__(self) -> None:
        self._paces = deque([1.0], maxlen=4)
        self._time, self._read_at = 0.0, time.monotonic()

    def now(self) -> float:
        before, self._read_at = self._read_at, time.monotonic()
        self._time += (self._read_at - before) * fmean(self._paces)
        return self._time

    def follow(self, timings: dict[str, float]) -> None:
        if timings.get("prompt_n", 0) > 100:
            self.now()
            self._paces.append(timings["prompt_per_second"] / 200)

    async def sleep(self, seconds: float) -> None:
        end = self.now() + seconds
        while (left := end - self.now()) > 0:
            await asyncio.sleep(min(left, 0.5))


clock = Clock()


async def ask(client: openai.AsyncOpenAI, visitor: int, request: dict) -> tuple[Answer, str]:
    answer, said, start = Answer(), "", clock.now()
    try:
        headers = {"X-Conversation": f"visitor {visitor}", "Connection": "close"}
        async for chunk in await client.chat.completions.create(
            model="any",
            stream=True,
            temperature=0,
            extra_headers=headers,
            extra_body={"ignore_eos": True},
            **request,
        ):
            answer.first = answer.first or clock.now() - start
            answer.timings = chunk.model_extra.get("timings", answer.timings)
            said += "".join(choice.delta.content or "" for choice in chunk.choices)
        answer.whole = clock.now() - start
        clock.follow(answer.timings)
    except Exception as error:
        print(f"visitor {visitor}: {error!r}"[:200])
    return answer, said


async def visit(client: openai.AsyncOpenAI, number: int, chats: bool, pause: float) -> list[Answer]:
    rng = Random(number)
    if not chats:
        return [(await ask(client, number, llama.document(rng, rng.randint(400, 900))))[0]]
    answers, messages = [], []
    for turn in range(TURNS):
        await clock.sleep(rng.uniform(0.5, 1.5) * pause if turn else 0)
        messages.append(llama.user(text(rng, rng.randint(8, 20) if turn else rng.randint(100, 200))))
        answer, said = await ask(client, number, {"messages": messages, "max_tokens": 8})
        answers.append(answer)
        messages.append({"role": "assistant", "content": said})
    return answers


def client_of(address: str) -> openai.AsyncOpenAI:
    return openai.AsyncOpenAI(base_url=f"http://{address}/v1", api_key="none", max_retries=0)


async def work_of_a_visit(servers: list[llama.Llama]) -> float:
    async def alone(address: str, chats: bool, visits: range) -> float:
        async with client_of(address) as client:
            return sum([a.whole for n in visits for a in await visit(client, -n, chats, 0)]) / len(visits)

    await asyncio.gather(*(alone(each.address, False, range(5, 7)) for each in servers))  # This sets the clock.
    chat, document = await asyncio.gather(
        alone(servers[0].address, True, range(1, 5)), alone(servers[1].address, False, range(1, 5))
    )
    return CHATTING * chat + (1 - CHATTING) * document


async def offer(address: str, visitors: int, rate: float, seed: int, victim: llama.Llama | None) -> list[Answer]:
    async def arrive(number: int, when: float) -> list[Answer]:
        await clock.sleep(when)
        return await visit(client, 1000 * seed + number, chatting[number], pause=2.0)

    async def restart(server: llama.Llama) -> None:
        await clock.sleep(visitors / rate / 2)
        server.__exit__()
        await asyncio.sleep(2)
        server.start()

    rng = Random(seed)
    times = sorted(rng.uniform(0, visitors / rate) for _ in range(visitors))
    chatting = rng.sample([n < CHATTING * visitors for n in range(visitors)], visitors)
    async with client_of(address) as client, asyncio.TaskGroup() as group:
        if victim:
            group.create_task(restart(victim))
        visits = await asyncio.gather(*(arrive(number, when) for number, when in enumerate(times)))
    return [answer for each in visits for answer in each]


@contextmanager
def fleet(server: str, model: Path) -> Iterator[list[llama.Llama]]:
    with ExitStack() as stack:
        yield [stack.enter_context(llama.Llama(server, model)) for _ in range(2)]


@contextmanager
def balancer(name: str, addresses: list[str]) -> Iterator[str]:
    if name in PEERS:
        with peers.run(PEERS[name], addresses) as running:
            yield running.url.removeprefix("http://")
    else:
        with Processes() as start:
            yield start.dispatcher(
                [], *(f"--backend={each}" for each in addresses), *OURS.get(name, name.split())
            ).address


def describe(name: str, answers: list[Answer]) -> Row:
    good = [each for each in answers if each.whole]
    total = sum((Counter(each.timings) for each in good), Counter())
    return {
        "contender": name,
        "requests": len(answers),
        "failed": len(answers) - len(good),
        "first_token_mean_s": round(float(np.mean([each.first for each in good])), 2),
        "whole_mean_s": round(float(np.mean([each.whole for each in good])), 2),
        "whole_p99_s": round(float(np.quantile([each.whole for each in good], 0.99)), 2),
        "tokens_read": total["prompt_n"],
        "ms_to_read_one": round(total["prompt_ms"] / total["prompt_n"], 2),
        "ms_to_write_one": round(total["predicted_ms"] / total["predicted_n"], 1),
    }


def main(
    model: Path,
    *contenders: str,
    server: str = "llama-server",
    visitors: int = 90,
    load: float = 0.8,
    seed: int = 1,
    json: bool = False,
) -> None:
    with fleet(server, model) as servers:
        rate = load * len(servers) / asyncio.run(work_of_a_visit(servers))
    rows = {}
    for name in contenders or [*OURS, *PEERS]:
        with fleet(server, model) as servers, balancer(name, [each.address for each in servers]) as address:
            victim = servers[0] if name == "restart" else None
            rows[name] = describe(name, asyncio.run(offer(address, visitors, rate, seed, victim)))
        print(*rows[name].values(), file=sys.stderr)
    checks = [Check(f"{name}: failed", row["failed"], int(name == "restart")) for name, row in rows.items()]
    if "sizewise" in rows and (others := [rows[name] for name in PEERS if name in rows]):
        best = min(others, key=lambda row: row["first_token_mean_s"])
        for key, most in ("first_token_mean_s", 0.6), ("whole_p99_s", 1.3):
            checks.append(Check(f"{key} ÷ {best['contender']}", round(rows["sizewise"][key] / best[key], 2), most))
    conclude({"runs": list(rows.values())}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
