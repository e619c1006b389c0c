"""`sizewise up --asgi` beside uvicorn's workers, and `--serve` beside Node.js's cluster module. No other flag.

    python -m benchmarks.serving.servers [CASE…]

| Case | Load |
|---|---|
| plain, plain-node | 16 closed-loop clients on a page that does nothing |
| waiting | 500 requests at once that each await 200 ms, the median of five bursts; then 1,000 idle WebSockets |
| readers | 500 clients ask for 64 MB each and read nothing; for 10 s, another asks for the cheap route |
| datasette | A browser uses Datasette, which we did not write, through `--asgi` |
"""

import asyncio
import shutil
import socket
import sqlite3
import statistics
import tempfile
import time
from contextlib import AsyncExitStack, ExitStack
from pathlib import Path

import cyclopts
import websockets

from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.saturation import saturated
from benchmarks.support.servers import APPS, CORES, Server, granian, python, rounded, serving, sizewise
from sizewise.http.client import Origin
from sizewise.runtime.process import allow_many_files
from tests.browser import browser_page


def asgi(target: str) -> dict[str, list[str]]:
    uvicorn = python("uvicorn", target, "--port={port}", f"--workers={CORES}", "--no-access-log")
    return {
        "Sizewise": sizewise(f"--asgi={target}"),
        f"uvicorn --workers {CORES}": uvicorn,
        **granian("asgi", target),
    }


FASTAPI = asgi("api:app")
NODE = {"Sizewise": sizewise("--serve=node server.js"), "cluster module": ["node", "server.js", str(CORES)]}


async def burst(server: Server) -> float:
    origin, start = Origin(server.url), time.perf_counter()
    answers = await asyncio.gather(*(origin.ask("GET", b"/wait") for _ in range(500)))
    if {status for status, _ in answers} != {200}:
        raise SystemExit("a request failed")
    return time.perf_counter() - start


async def processes_for_sockets(server: Server) -> int:
    before, url = len(server.family), f"{server.url}/socket".replace("http", "ws")
    async with AsyncExitStack() as stack:
        sockets = [await stack.enter_async_context(websockets.connect(url, proxy=None)) for _ in range(1000)]
        await asyncio.sleep(2)
        for each in sockets:
            await each.send("hello")
            if await each.recv() != "hello":
                raise SystemExit("a WebSocket gave a wrong answer")
        return len(server.family) - before


def waiting() -> tuple[list[Row], list[Check]]:
    allow_many_files()
    rows = []
    for name, command in FASTAPI.items():
        with serving(command, APPS, "/cheap") as server:
            server.time_alone("/wait", 5)
            took = statistics.median(asyncio.run(burst(server)) for _ in range(5))
            more = asyncio.run(processes_for_sockets(server))
        rows.append({"server": name, "burst_s": took, "processes_for_sockets": more})
    ours, peer, _ = rows
    return list(map(rounded, rows)), [
        Check("waiting: a burst's time ÷ uvicorn's", round(ours["burst_s"] / peer["burst_s"], 2), 1.3),
        Check("waiting: processes started for WebSockets", ours["processes_for_sockets"]),
    ]


def readers() -> tuple[list[Row], list[Check]]:
    allow_many_files()
    rows = []
    for name, command in FASTAPI.items():
        with serving(command, APPS, "/cheap") as server, ExitStack() as stack:
            server.time_alone("/cheap", 5)
            for _ in range(500):
                reader = stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
                reader.sendall(b"GET /download HTTP/1.1\r\nHost: a\r\n\r\n")
            times, end = [], time.monotonic() + 10
            while time.monotonic() < end:
                times.append(server.get("/cheap"))
                time.sleep(0.05)
        slow = sum(each for each in times if each > 0.05)
        rows.append(
            {"server": name, "worst_s": max(times), "median_s": statistics.median(times), "slow_for_s": slow}
        )
    return list(map(rounded, rows)), [
        Check("readers: the slowest cheap request, s", round(rows[0]["worst_s"], 3), 0.25)
    ]


def datasette() -> tuple[list[Row], list[Check]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with sqlite3.connect(folder / "shop.db") as database:
            database.execute("create table stock (name, price)")
            database.executemany("insert into stock values (?, ?)", [(f"item {n}", n % 7) for n in range(500)])
        (folder / "site_of_mine.py").write_text(
            "from datasette.app import Datasette\napp = Datasette(['shop.db']).app()"
        )
        with serving(sizewise("--asgi=site_of_mine:app"), folder) as server, browser_page() as page:
            page.goto(server.url)
            page.get_by_role("link", name="stock").click()
            page.get_by_role("link", name="Next page").click()
            wrong = "item 100" not in page.content()
            page.get_by_role("link", name="View and edit SQL").click()
            page.get_by_role("button", name="Run SQL").click()
            wrong += "item 100" not in page.inner_text("table")
    return [], [Check("datasette: pages that were wrong", wrong)]


def main(*cases: str, rounds: int = 3, json: bool = False) -> None:
    runs = {
        "plain": lambda: saturated(
            "plain", asgi("plain_api:app"), APPS, rounds, {"time_a_request": 1.538, "memory_mb": 1.3}
        ),
        "plain-node": lambda: saturated("plain-node", NODE, APPS, rounds, {}),
        "waiting": waiting,
        "readers": readers,
        "datasette": datasette,
    }
    if not shutil.which("node"):
        raise SystemExit("node is not installed; on Debian: apt-get install nodejs")
    results = {case: runs[case]() for case in cases or runs}
    conclude(
        {case: rows for case, (rows, _) in results.items()}, [c for _, cs in results.values() for c in cs], json
    )


if __name__ == "__main__":
    cyclopts.run(main)
