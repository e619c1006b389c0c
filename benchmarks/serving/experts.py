"""`sizewise up`, with no other flag, beside the best that an expert can do with gunicorn and uvicorn.

    python -m benchmarks.serving.experts [CASE…]

The peers are the usual setting, many processes, and a split by hand (`support/split.py`).

| Case | Application | Load |
|---|---|---|
| mix | Flask routes of 4, 40 and 500 ms, with 30, 20 and 50% of the work | Poisson arrivals at each `--load` |
| shop | `apps/shop.py`, on PostgreSQL | The same |
| fastapi | `apps/api.py`, under `--asgi` | The same |
| pandoc | A Flask view that converts a small or a large document | The same |
| quota | As mix, in a control group with a quota of one core. It needs root. | The same |
| neighbour | As mix, beside one busy program and then one for each core | Poisson arrivals at load 0.3 |
| backlog | As mix | Eight heavy requests at once, and 120 quick ones a second |
| stretch | As mix | Six heavy requests, beside 24 clients that each send 50 ms requests back to back |

The servers take turns in each round. `--unprivileged` takes away Sizewise's right to raise a priority, and gives
it a session of its own, as a container or a service has. It needs root.
"""

import asyncio
import os
import statistics
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import cyclopts
import numpy as np

from benchmarks.fairness.clients import closed_loop
from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.mixes import all_serving, busy_programs, in_turns, measure_rates, ratio
from benchmarks.support.servers import APPS, CORES, Server, postgresql, python, rounded, sizewise
from benchmarks.support.split import split

OURS, SPLIT, MANY, USUAL = "Sizewise", "split by hand", "gunicorn -w 32", f"gunicorn -w {2 * CORES + 1}"
THREADED = f"gunicorn -w {CORES} --threads 8"
MIX = {"/quick": 0.926, "/medium": 0.0617, "/heavy": 0.0123}
SHOP = {"/cheap": 0.7, "/order": 0.2, "/heavy": 0.085, "/reprice": 0.015}
Commands = dict[str, list[str]]
Result = tuple[list[Row], list[Check]]


def gunicorns(target: str, heavy: str = "heavy|reprice|large", cores: int = CORES) -> Commands:
    def gunicorn(*flags: str, bind: str = "127.0.0.1:{port}") -> list[str]:
        return python("gunicorn", f"--bind={bind}", "--preload", *flags, target)

    halves = (gunicorn(f"-w{count}", bind="unix:{socket}") for count in (2 * cores + 1, cores))
    return {
        SPLIT: split(heavy, *halves),
        MANY: gunicorn("-w32"),
        USUAL: gunicorn(f"-w{2 * CORES + 1}"),
        THREADED: gunicorn(f"-w{CORES}", "--threads=8"),
    }


def uvicorns(target: str) -> Commands:
    def uvicorn(workers: int, listen: str = "--port={port}") -> list[str]:
        return python("uvicorn", target, listen, f"--workers={workers}", "--no-access-log")

    halves = uvicorn(1, "--uds={socket}"), uvicorn(CORES, "--uds={socket}")
    return {SPLIT: split("heavy", *halves), **{f"uvicorn --workers {n}": uvicorn(n) for n in (CORES, 16)}}


@contextmanager
def one_core() -> Iterator[list[str]]:
    """Gives the words that run a command in a control group whose quota is one core."""
    version_1 = Path("/sys/fs/cgroup/cpu").is_dir()
    group = Path("/sys/fs/cgroup", "cpu" * version_1, f"sizewise-benchmark-{os.getpid()}")
    group.mkdir()
    try:
        (group / ("cpu.cfs_quota_us" if version_1 else "cpu.max")).write_text("100000")
        yield ["sh", "-c", f'echo $$ > {group}/cgroup.procs && exec "$@"', "sh"]
    finally:
        group.rmdir()


@dataclass(frozen=True)
class Cases:
    loads: Sequence[float]
    rounds: int
    duration: float
    peers: Sequence[str]
    prefix: Sequence[str]

    def _commands(self, flag: str, peers: Commands, *needed: str) -> Commands:
        """With no `--peer`, those that the case needs, or else all."""
        wanted = {name: each for name, each in peers.items() if name in needed or not needed}
        chosen = {name: each for name, each in wanted.items() if any(word in name for word in self.peers or [""])}
        return {OURS: [*self.prefix, *sizewise(flag)], **chosen}

    def _offer(
        self, case: str, commands: Commands, shares: Mapping[str, float], cores: float = CORES, **variables: str
    ) -> Result:
        table, checks, quick = [], [], next(iter(shares))
        heavy = next(path for path in shares if path.endswith(("heavy", "large")))
        with all_serving(commands, APPS, list(shares), **variables) as up:
            full = measure_rates(up[OURS], 1, shares, cores)
            for load in self.loads:
                rates = {path: load * rate for path, rate in full.items()}
                rows = in_turns(f"{case} at {load}", up, rates, self.duration, self.rounds)
                targets = (f"{quick} p99", 0.7, SPLIT), (f"{quick} p99", 0.25, MANY), (f"{heavy} mean", 1.1, SPLIT)
                if case == "pandoc":
                    targets = (f"{quick} p99", 1, THREADED), (f"{heavy} mean", 1.1, THREADED)
                table += rows.values()
                checks += [ratio(rows, *target) for target in targets if target[2] in rows]
        return table, checks

    def mix(self) -> Result:
        return self._offer("mix", self._commands("--wsgi=mix:app", gunicorns("mix:app"), SPLIT, MANY, USUAL), MIX)

    def shop(self) -> Result:
        with tempfile.TemporaryDirectory() as folder, postgresql(Path(folder)) as address:
            commands = self._commands("--wsgi=shop:app", gunicorns("shop:app"), SPLIT, MANY, USUAL)
            return self._offer("shop", commands, SHOP, DATABASE=address)

    def fastapi(self) -> Result:
        return self._offer(
            "fastapi", self._commands("--asgi=api:app", uvicorns("api:app")), {"/cheap": 0.9, "/heavy": 0.1}
        )

    def pandoc(self) -> Result:
        commands = self._commands("--wsgi=mix:app", gunicorns("mix:app"), SPLIT, THREADED)
        return self._offer("pandoc", commands, {"/convert/small": 0.9, "/convert/large": 0.1})

    def quota(self) -> Result:
        with one_core() as limited:
            commands = self._commands("--wsgi=mix:app", gunicorns("mix:app", cores=1), SPLIT, MANY)
            return self._offer("quota", {name: limited + each for name, each in commands.items()}, MIX, cores=1)

    def neighbour(self) -> Result:
        table, checks = [], []
        with all_serving(self._commands("--wsgi=mix:app", gunicorns("mix:app"), USUAL), APPS, list(MIX)) as up:
            rates = measure_rates(up[OURS], 0.3, MIX)
            for count in 1, CORES:
                with busy_programs(count):
                    rows = in_turns(f"{count} busy", up, rates, self.duration, self.rounds)
                table += rows.values()
                checks += [ratio(rows, f"{path} mean", 1.5) for path in MIX]
        return table, checks

    def backlog(self) -> Result:
        def turn(server: Server, seed: int) -> tuple[float, float]:
            with ThreadPoolExecutor(8) as threads:
                heavy = [threads.submit(lambda: time.sleep(0.2) or server.get("/heavy")) for _ in range(8)]
                quick = server.offer({"/quick": 120}, 7.2 / CORES, seed)["/quick"]
            return max(each.result() for each in heavy), np.quantile(quick, 0.99)

        with all_serving(self._commands("--wsgi=mix:app", gunicorns("mix:app"), SPLIT), APPS, list(MIX)) as up:
            turns = [{name: turn(server, seed) for name, server in up.items()} for seed in range(self.rounds)]
        rows = {}
        for name in up:
            work, quick = map(statistics.mean, zip(*(each[name] for each in turns), strict=True))
            rows[name] = rounded({"case": "backlog", "server": name, "work_s": work, "/quick p99": quick})
        return list(rows.values()), [ratio(rows, "work_s", 1.04)]

    def stretch(self) -> Result:
        async def turn(server: Server) -> list[tuple[float, float]]:
            async with AsyncExitStack() as stack:
                for number in range(24):
                    await stack.enter_async_context(
                        closed_loop(1, server.port, "GET /busy", source=f"127.0.1.{number + 1}")
                    )
                await asyncio.sleep(0.5)
                asking = (asyncio.to_thread(server.fetch, "/heavy", f"127.0.2.{number + 1}") for number in range(6))
                return [(took, float(body)) for took, body in await asyncio.gather(*asking)]

        commands = self._commands("--wsgi=mix:app", gunicorns("mix:app"), USUAL)
        with all_serving(commands, APPS, ["/busy", "/heavy"]) as up:
            turns = [{name: asyncio.run(turn(server)) for name, server in up.items()} for _ in range(self.rounds)]
        rows = {}
        for name in up:
            took, inside = zip(*(pair for each in turns for pair in each[name]), strict=True)
            figures = {"mean_s": statistics.mean(took), "longest_in_view_s": max(inside)}
            rows[name] = rounded({"case": "stretch", "server": name, **figures})
        return list(rows.values()), [ratio(rows, "longest_in_view_s", 2)]


def main(
    *cases: str,
    load: Sequence[float] = (0.8, 0.92),
    rounds: int = 5,
    duration: float = 10,
    peer: Sequence[str] = (),
    unprivileged: bool = False,
    json: bool = False,
) -> None:
    """`--peer WORD` keeps only the peers whose names have that word."""
    prefix = ["setsid", "setpriv", "--bounding-set=-sys_nice"] * unprivileged
    runs, tables, checks = Cases(load, rounds, duration, peer, prefix), {}, []
    for case in cases or ("mix", "shop", "fastapi", "pandoc", "quota", "neighbour", "backlog", "stretch"):
        if case.startswith("_") or not callable(run := getattr(runs, case, None)):
            raise SystemExit(f"there is no case {case}")
        tables[case], more = run()
        checks += more
    conclude(tables, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
