"""Work that outlives its response, through reloads, retirements and stops. None may be lost or done twice.

    python -m benchmarks.failures.deploys

Each piece of work writes its name to a file when it is done. It counts as accepted once its request has had a 200,
or its WebSocket message an echo. A server gets SIGHUP about once a second, and replaces each process after 500
requests. After a few seconds it gets SIGTERM in the middle of the load, and then the next one starts.
"""

import asyncio
import contextlib
import itertools
import signal
import sys
import tempfile
from collections import Counter
from pathlib import Path
from random import Random

import aiohttp
import cyclopts

from benchmarks.support.checks import Check, conclude
from tests.deploy.launched import Up
from tests.integration.mirrors import APPS

_KINDS = {
    "wsgi": {"executor": 60, "thread": 36, "upload": 3, "program": 1},
    "asgi": {"task": 90, "thread": 5, "upload": 3, "program": 1, "websocket": 1},
}
_CLIENTS, _UPLOAD = 16, bytes(400_000)


class Run:
    def __init__(self, seed: int) -> None:
        self.rng, self.names = Random(seed), map(str, itertools.count())
        self.accepted: dict[str, str] = {}
        self.events: Counter[str] = Counter()

    def _failed(self, cause: str) -> None:
        self.events["failed requests"] += 1
        print("a request failed:", cause, file=sys.stderr)

    async def serve(self, interface: str, done: Path) -> None:
        flags = "--port=0", f"--{interface}=lifelong:{interface}", "--max-requests=500"
        with Up(*flags, cwd=APPS, env={"DONE": str(done)}).wait_ready() as up:
            async with aiohttp.ClientSession(up.url) as session:
                self.stopping = False
                clients = asyncio.gather(*(self._client(session, interface) for _ in range(_CLIENTS)))
                for number in *[signal.SIGHUP] * 3, signal.SIGTERM:
                    await asyncio.sleep(self.rng.uniform(0.5, 1.5))
                    self.stopping = number == signal.SIGTERM
                    self.events[number.name] += 1
                    up.signal(number)
                await clients
            self.events["bad exits"] += bool(await asyncio.to_thread(up.popen.wait, 60))
            self.events["kills"] += up.log.count("killing")

    async def _client(self, session: aiohttp.ClientSession, interface: str) -> None:
        """It ends when the port is closed."""
        kinds = _KINDS[interface]
        while True:
            [kind] = self.rng.choices(list(kinds), list(kinds.values()))
            try:
                await (self._talk(session) if kind == "websocket" else self._ask(session, kind))
            except aiohttp.ClientError as error:
                if self.stopping:
                    return
                self._failed(f"{interface} {kind}: {error!r}")

    async def _ask(self, session: aiohttp.ClientSession, kind: str) -> None:
        name, seconds = next(self.names), 0.002 if kind == "executor" else self.rng.uniform(0, 0.5)
        path, body = ("thread", _UPLOAD) if kind == "upload" else (kind, b"")
        async with session.post(f"/{path}/{name}/{seconds:.3f}", data=body) as response:
            if response.status == 200:
                self.accepted[name] = kind
            else:
                self._failed(f"{kind}, stopping={self.stopping}: {await response.text()}")

    async def _talk(self, session: aiohttp.ClientSession) -> None:
        async with session.ws_connect("/") as socket:
            for name in itertools.islice(self.names, 30):
                with contextlib.suppress(ConnectionError):
                    await socket.send_str(name)
                if (await socket.receive()).data != name:
                    if socket.close_code == 1012:
                        self.events["WebSockets closed with 1012"] += 1
                    else:
                        self._failed(f"a WebSocket closed with {socket.close_code}")
                    return
                self.accepted[name] = "websocket"


def main(*, pieces: int = 100_000, seed: int = 1, json: bool = False) -> None:
    run = Run(seed)
    with tempfile.NamedTemporaryFile() as file:
        while len(run.accepted) < pieces:
            for interface in _KINDS:
                asyncio.run(run.serve(interface, Path(file.name)))
        done = Counter(Path(file.name).read_text().split())
    checks = [
        Check("pieces lost", sum(not done[name] for name in run.accepted)),
        Check("pieces done twice", sum(count > 1 for count in done.values())),
        *(Check(name, run.events[name]) for name in ("failed requests", "kills", "bad exits")),
    ]
    conclude({"accepted": [dict(Counter(run.accepted.values()))], "events": [dict(run.events)]}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
