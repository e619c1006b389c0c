"""What one client's flood does to another's requests, beside gunicorn, and beside HAProxy for backends.

    python -m benchmarks.fairness.floods [CASE…] [--plot docs/pictures/flood.svg]

| Case | The flood | The other client, one request at a time |
|---|---|---|
| small | `wrk -c64` on a 4 ms route | 5, 100 and 800 ms |
| lying | The same on a 100 ms route, with `Job-Size: 0.1ms` | The same |
| routes | 12 clients on a 50 ms `/export` | A 200 ms `/checkout`, from the same address |
| priority | The same, with `--priority '/checkout=10'` | The same |
| reports | The same, while 6 more clients ask for a 2 s report | The same |
| sleepers | 80 requests that each sleep for 4 s | 10 ms of sleep on the same route |
| backends | One API key with 64 requests open, at two backends that each batch 8 | Another key's first token |

Sizewise has no other flag. A time is the median in milliseconds. A client waits for at most 10 s.
"""

import asyncio
import statistics
import subprocess
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import cyclopts
import psutil

from benchmarks.fairness.clients import FLOODER, GUNICORNS, OTHER, ask, closed_loop, ours
from benchmarks.serving.apps.tenants import BATCH, FIRST_TOKEN, REST
from benchmarks.support import peers
from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.servers import APPS, Server, python, rounded, serving


@dataclass(frozen=True)
class Case:
    clients: int
    flooded: str
    asked: tuple[str, ...]
    header: str = "Accept: */*"
    source: str = OTHER
    flags: tuple[str, ...] = ()
    most: float = 3.0
    """Times the idle time, with 10 ms more."""
    beside: str = ""
    """A large route that is flooded first, so that some of its requests are paused."""


PRIORITY = Case(12, "/export", ("/checkout",), source=FLOODER, flags=("--priority=/checkout=10",), most=1.3)
CASES = {
    "small": Case(64, "/tick", ("/small", "/medium", "/large")),
    "lying": Case(64, "/medium", ("/small", "/medium", "/large"), "Job-Size: 0.1ms"),
    "routes": Case(12, "/export", ("/checkout",), source=FLOODER),
    "priority": PRIORITY,
    "reports": replace(PRIORITY, beside="/huge"),
    "sleepers": Case(80, "/wait?4", ("/wait?0.01",)),
}


async def times(server: Server, case: Case, seconds: float) -> dict[str, list[float]]:
    """In turn, at least three times each."""
    found, end = {target: [] for target in case.asked}, time.monotonic() + seconds
    while time.monotonic() < end or len(found[case.asked[0]]) < 3:
        for target in case.asked:
            found[target].append(1e3 * (await ask(server.port, f"GET {target}", case.source, patience=10)).took)
            await asyncio.sleep(0.05)
    return found


def flood(name: str, case: Case, seconds: float, with_peers: bool) -> tuple[list[Row], list[Check]]:
    rows, checks = [], []
    for label, command in {"Sizewise": ours(*case.flags), **(GUNICORNS if with_peers else {})}.items():
        with serving(command, APPS) as server:
            idle = asyncio.run(times(server, case, 0))
            with ExitStack() as floods:
                for clients, target in (6, case.beside), (case.clients, case.flooded):
                    if target:
                        options = "-t1", f"-c{clients}", "-d120s", "--timeout=120s", "-H", case.header
                        wrk = subprocess.Popen([peers.find("wrk"), *options, server.url + target])
                        floods.callback(floods.enter_context(wrk).kill)
                        time.sleep(1)
                psutil.cpu_percent()
                flooded, busy = asyncio.run(times(server, case, seconds)), psutil.cpu_percent()
        for target, taken in flooded.items():
            before, during = statistics.median(idle[target]), statistics.median(taken)
            figures = {"idle": before, "flooded": during, "worst": max(taken), "cpu_%": busy}
            rows.append(rounded({"case": name, "server": label, "request": target, **figures}))
            if label == "Sizewise":
                ratio = round((during - 10 * (case.most == 3)) / before, 2)
                checks.append(Check(f"{name}: {target} ÷ its idle time", ratio, case.most))
        if label == "Sizewise" and name != "sleepers":
            checks.append(Check(f"{name}: CPU left unused, %", round(100 - busy), 5))
    return rows, checks


async def quiet_key(port: int, seconds: float) -> Row:
    async with closed_loop(64, port, "POST /generate", "Authorization: loud\r\n") as loud:
        await asyncio.sleep(2)
        start, quiet = time.monotonic(), []
        while time.monotonic() < start + seconds:
            quiet.append(asyncio.create_task(ask(port, "POST /generate", headers="Authorization: quiet\r\n")))
            await asyncio.sleep(0.7)
        end, quiet = time.monotonic(), await asyncio.gather(*quiet)
    ended = [each for each in loud + quiet if each.status == 200 and start < each.sent + each.took < end]
    waits = [1e3 * each.first_byte for each in quiet if each.status == 200]
    return {
        "first_token": statistics.median(waits),
        "worst": max(waits),
        "shed": len(quiet) - len(waits),
        "per_second": len(ended) / (end - start),
    }


def backends(seconds: float) -> tuple[list[Row], list[Check]]:
    rows, mock = [], python("uvicorn", "tenants:batching", "--port={port}", "--lifespan=off", "--no-access-log")
    for name in ("Sizewise", "Sizewise, --max-jobs 40", "HAProxy"):
        with ExitStack() as stack:
            servers = [f"127.0.0.1:{stack.enter_context(serving(mock, APPS)).port}" for _ in range(2)]
            if name == "HAProxy":
                url = stack.enter_context(
                    peers.run(partial(peers.haproxy, maxconn=BATCH, streams=True), servers)
                ).url
            else:
                flags = *(f"--backend={each}" for each in servers), f"--backend-slots={BATCH}", *name.split()[1:]
                command = python(
                    "sizewise", "dispatcher", "--listen={port}", "--tenant=header:Authorization", *flags
                )
                url = stack.enter_context(serving(command, APPS)).url
            rows.append(rounded({"server": name, **asyncio.run(quiet_key(int(url.split(":")[2]), seconds))}))
    checks = []
    for row in rows[:2]:  # All slots may come free together, once in a request's whole time.
        checks += [
            Check(
                f"{row['server']}: the quiet key's worst first token",
                row["worst"],
                1e3 * (2 * FIRST_TOKEN + REST) + 50,
            ),
            Check(f"{row['server']}: its requests that were shed", row["shed"]),
            Check(
                f"{row['server']}: throughput lost, %",
                round(100 - 100 * row["per_second"] / rows[2]["per_second"]),
                5,
            ),
        ]
    return rows, checks


def draw(rows: list[Row], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    servers, labels = list(dict.fromkeys(row["server"] for row in rows)), ("5 ms", "100 ms", "800 ms")
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "flood"}):
        figure = Figure(figsize=(8, 2.4), layout="constrained")
        panels = figure.subplots(1, len(labels), sharey=True)
        for panel, label, target in zip(panels, labels, CASES["small"].asked, strict=True):
            taken = [row["flooded"] for row in rows if row["request"] == target]
            bars = panel.barh(servers, taken, color=["#1f6fb2", *["#9aa3ab"] * (len(servers) - 1)])
            panel.bar_label(bars, [f"{each:,.0f} ms" for each in taken], padding=3)
            panel.set(title=f"A {label} request takes", xlim=(0, 1.5 * max(taken)), xticks=[])
            panel.spines[["top", "right", "bottom"]].set_visible(False)
        panels[0].invert_yaxis()
        figure.suptitle("While another client floods a 4 ms route over 64 connections")
        figure.savefig(path, metadata={"Date": None})


def main(
    *cases: str, seconds: float = 8, gunicorn: bool = True, plot: Path | None = None, json: bool = False
) -> None:
    tables, checks = {}, []
    for name in cases or (*CASES, "backends"):
        run = (
            partial(backends, 3 * seconds)
            if name == "backends"
            else partial(flood, name, CASES[name], seconds, gunicorn and not CASES[name].flags)
        )
        tables[name], more = run()
        checks += more
    if plot:
        draw(tables["small"], plot)
    conclude(tables, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
