"""Open-loop load from clients that leave after 5 s; and what the guaranteed shares cost where nobody floods.

    python -m benchmarks.fairness.overload [CASE…]

Requests take 5 ms (90%), 100 ms (9%) or 2 s (1%). Each server first gets one request to each route.

| Case | Load | Clients | Beside |
|---|---|---|---|
| overload | 1.5 | One address; they leave after 5 s | gunicorn |
| busy | 0.9 | One address; half of them leave after 1.2 s, and the others wait | |
| zipf | 0.85 | 200 addresses, by Zipf's law; they wait | `--fair-share 0` |
| large | 0.85 | One address; the cheap requests take 60 ms, and are two thirds of the work | The same |
"""

import asyncio
import tempfile
import time
from random import Random

import cyclopts
import numpy as np

from benchmarks.fairness.clients import GUNICORNS, Answer, ask, ours
from benchmarks.serving.apps.tenants import WORK
from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.servers import APPS, CORES, rounded, serving

Arrival = tuple[float, str, str]
"""Its time, path and address."""


def arrivals(load: float, seconds: float, seed: int, cheap: str = "/small", tenants: int = 1) -> list[Arrival]:
    """With exactly that load, at random times."""
    rng, shares = Random(seed), {cheap: 0.9, "/medium": 0.09, "/huge": 0.01}
    count = load * CORES * seconds / sum(WORK[path] * share for path, share in shares.items())
    paths = [path for path, share in shares.items() for _ in range(round(count * share))]
    owners = rng.choices(range(tenants), [1 / (n + 1) for n in range(tenants)], k=len(paths))
    return sorted(
        (rng.uniform(0, seconds), path, f"127.0.1.{n + 1}") for path, n in zip(paths, owners, strict=True)
    )


async def offer(port: int, sent: list[Arrival], *patiences: float) -> list[Answer]:
    """The clients take the `patiences` in turn."""
    for path in {path for _, path, _ in sent}:
        await ask(port, f"GET {path}")
    start, tasks = time.monotonic(), []
    for number, (when, path, source) in enumerate(sent):
        await asyncio.sleep(start + when - time.monotonic())
        patience = patiences[number % len(patiences)]
        tasks.append(asyncio.create_task(ask(port, f"GET {path}", source, f"X-Number: {number}\r\n", patience)))
    return await asyncio.gather(*tasks)


def impatient(name: str, command: list[str], sent: list[Arrival], *patiences: float) -> Row:
    with tempfile.NamedTemporaryFile("r") as ledger, serving(command, APPS, LEDGER=ledger.name) as server:
        answers = asyncio.run(offer(server.port, sent, *patiences))
        time.sleep(3)
        worked = [(int(n), float(work), float(end)) for n, work, end in map(str.split, ledger)]
    first_left = min((each.sent + each.took for each in answers if not each.status), default=np.inf)
    later = [(work, answers[n].status == 200) for n, work, end in worked if n >= 0 and end > first_left]
    return {
        "server": name,
        "useful_s": sum(WORK[path] for (_, path, _), each in zip(sent, answers, strict=True) if each.status == 200),
        "for_nobody": sum(work for work, wanted in later if not wanted) / (sum(work for work, _ in later) or 1),
        "left": sum(not each.status for each in answers),
        "refused": sum(each.status >= 500 for each in answers),
    }


def patient(name: str, command: list[str], runs: list[list[Arrival]]) -> Row:
    times, cheap = [], []
    for sent in runs:
        with serving(command, APPS) as server:
            times += (1e3 * each.took for each in asyncio.run(offer(server.port, sent, 120)))
        cheap += (WORK[path] < 0.1 for _, path, _ in sent)
    return {"server": name, "mean": np.mean(times), "cheap_p99": np.quantile(np.array(times)[cheap], 0.99)}


def run_case(case: str, seconds: float, seeds: range, gunicorn: bool) -> tuple[list[Row], list[Check]]:
    if case in ("zipf", "large"):
        runs = [
            arrivals(0.85, seconds, seed, *(("/small", 200) if case == "zipf" else ("/cheap",))) for seed in seeds
        ]
        fair, plain = patient("Sizewise", ours(), runs), patient("--fair-share 0", ours("--fair-share=0"), runs)
        limits = {"mean": 1.1, "cheap_p99": 1.5}
        return [fair, plain], [
            Check(f"{case}: {k} ÷ srpt's", round(fair[k] / plain[k], 2), limits[k]) for k in limits
        ]
    load, *patiences = {"overload": (1.5, 5), "busy": (0.9, 1.2, 120)}[case]
    rows = [impatient("Sizewise", ours(), arrivals(load, seconds, seed), *patiences) for seed in seeds]
    checks = [Check(f"{case}: refusals", sum(row["refused"] for row in rows))]
    if case == "busy":
        return rows, checks
    wasted = round(np.mean([row["for_nobody"] for row in rows]), 3)
    checks.append(Check("overload: share of the CPU spent for nobody", wasted, 0.1))
    first = arrivals(load, seconds, seeds[0])
    return rows + [impatient(name, command, first, 5) for name, command in GUNICORNS.items() if gunicorn], checks


def main(*cases: str, seconds: float = 30, seeds: int = 2, gunicorn: bool = True, json: bool = False) -> None:
    tables, checks = {}, []
    for case in cases or ("overload", "busy", "zipf", "large"):
        rows, more = run_case(case, seconds, range(seeds), gunicorn)
        tables[case], checks = [rounded({"case": case, **row}) for row in rows], checks + more
    conclude(tables, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
