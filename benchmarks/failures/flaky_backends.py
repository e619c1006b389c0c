"""Each POST gets one answer and is carried out at most once, while backends throttle, restart, stall and hang up.

Run `python -m benchmarks.failures.flaky_backends`. The backends are mocks in this process, with and without slots.
"""

import asyncio
import contextlib
import socket
import struct
from collections import Counter
from random import Random

import cyclopts
import uvloop

from benchmarks.failures.faults import Client, comes_true
from benchmarks.support.checks import Check, Row, conclude
from sizewise.config.setting_types import Count, Integer
from tests.integration.processes import Processes, free_port

ODDS = {
    "serve": 940,
    "throttle": 15,
    "serve, then close": 20,
    "close": 8,
    "serve, reset": 8,
    "stall": 4,
    "restart": 2,
}


class Mock:
    def __init__(self, rng: Random, done: Counter[bytes], faults: Counter[str]) -> None:
        self._rng, self._done, self._faults, self.port = rng, done, faults, free_port()
        self._writers: set[asyncio.StreamWriter] = set()

    async def open(self) -> None:
        self.server = await asyncio.start_server(self._converse, "127.0.0.1", self.port)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writers.add(writer)
        with contextlib.suppress(EOFError, ConnectionError, asyncio.CancelledError), contextlib.closing(writer):
            while await self._serve(await reader.readuntil(b"\r\n\r\n"), writer):
                pass
        self._writers.discard(writer)

    async def _serve(self, head: bytes, writer: asyncio.StreamWriter) -> bool:
        [fault], name = self._rng.choices(list(ODDS), ODDS.values()), head.split()[1]
        self._faults[fault] += 1
        if fault == "throttle":
            writer.write(
                b"HTTP/1.1 %d No\r\nRetry-After: 0\r\nContent-Length: 0\r\n\r\n" % self._rng.choice([429, 503])
            )
            return b"Connection: close" not in head
        if fault == "restart" and self.server.is_serving():
            self.server.close()
            for each in self._writers:
                each.transport.abort()
            await asyncio.sleep(self._rng.uniform(0, 0.4))
            await self.open()
        if fault in ("restart", "close"):
            return False
        self._done[name] += 1
        await asyncio.sleep(self._rng.uniform(0, 1.5) if fault == "stall" else self._rng.uniform(0, 0.004))
        if fault == "serve, reset" and not writer.is_closing():
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        elif not writer.is_closing():
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(name), name))
        return fault in ("serve", "stall") and b"Connection: close" not in head


async def run(flags: list[str], requests: int, seed: int) -> tuple[Row, list[Check]]:
    done, faults, endings, numbers = Counter[bytes](), Counter[str](), Counter[str](), iter(range(requests))
    mocks = [Mock(Random(f"{seed}/{n}"), done, faults) for n in range(3)]
    for mock in mocks:
        await mock.open()

    async def keep_asking() -> None:
        for number in numbers:
            name = b"/orders/%d" % number
            try:
                head, body = await client.exchange(b"POST %s HTTP/1.1\r\nHost: x\r\n\r\n" % name)
            except (OSError, EOFError):
                endings["no answer"] += 1
            else:
                status = head.split()[1].decode()
                wrong = (
                    (body != name or not done[name]) if status == "200" else status in ("429", "503") and done[name]
                )
                endings["wrong" if wrong else status] += 1

    with Processes() as started:
        named = (f"--backend=127.0.0.1:{mock.port}" for mock in mocks)
        dispatcher = await asyncio.to_thread(started.dispatcher, [], *named, *flags)
        client = Client(dispatcher.address)
        await asyncio.gather(*(keep_asking() for _ in range(24)))
        surplus, emptied = await client.close(), await comes_true(lambda: not dispatcher.status()["jobs"])
        tracebacks = dispatcher.log.count("Traceback")
    for mock in mocks:
        mock.server.close()
    label = " ".join(flags) or "no slots"
    return {"flags": label, **dict(sorted(endings.items())), **faults}, [
        Check(f"{label}: requests without exactly one answer", endings["no answer"] + surplus),
        Check(f"{label}: wrong answers", endings["wrong"]),
        Check(f"{label}: POSTs carried out twice", sum(count > 1 for count in done.values())),
        Check(f"{label}: jobs left over, and tracebacks", (not emptied) + tracebacks),
    ]


def main(*, requests: Count = 10_000, seed: Integer = 1, json: bool = False) -> None:
    results = [uvloop.run(run(flags, requests, seed)) for flags in (["--backend-slots=4"], [])]
    conclude({"runs": [row for row, _ in results]}, [check for _, checks in results for check in checks], json)


if __name__ == "__main__":
    cyclopts.run(main)
