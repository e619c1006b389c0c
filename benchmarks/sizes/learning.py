"""What learned sizes are worth, and what learning them costs.

    python -m benchmarks.sizes.learning [AZURE-LLM-TRACE.csv]

The response times are simulated at load 0.85: on one server that runs the shortest first and cannot be preempted,
and on four `srpt` workers. Each estimate comes from the real estimator, which has learned from the requests up to
the fifth before. With "none" every job has the same size. In the trace a prompt's token costs 0.1 ms and a
generated one 20 ms, and the request shows only the prompt.
"""

import csv
import json as jsonlib
import timeit
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from random import Random
from statistics import fmean

import cyclopts

from benchmarks.sizes.kinds import KINDS, chat_body, text
from benchmarks.support.checks import Check, Row, conclude
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.traces import Trace
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import Workload, classes_of
from tests.dispatcher.sizes.driven import Sizes

Requests = Sequence[tuple[str, bytes, float]]
SETUPS = {"queue-sjf/fcfs": Cluster(workers=1), "default": Cluster(workers=4)}


def from_trace(path: Path) -> Requests:
    with path.open() as file:
        counts = [(int(row["ContextTokens"]), int(row["GeneratedTokens"])) for row in csv.DictReader(file)]
    return [("/v1/chat/completions", chat_body("word" * read), 1e-4 * read + 0.02 * made) for read, made in counts]


def estimates(requests: Requests, spec: str = "auto") -> list[float]:
    sizes, running, found = Sizes(spec), deque(), []
    for target, body, work in requests:
        running.append((exchange := sizes.arrive(target, body), work))
        found.append(exchange.job.size)
        if len(running) > 4:
            sizes.estimator.learn(*running.popleft())
    return found


def mean_response(setup: str, works: list[float], sizes: list[float]) -> float:
    cluster, rng, now = SETUPS[setup], Random(1), 0.0
    trace = Trace(times=[now := now + rng.expovariate(1) for _ in works], sizes=works, estimates=sizes)
    workload = Workload(classes=classes_of(trace), rate=0.85 * cluster.capacity / fmean(works), trace=trace)
    return Simulation(Setup.parse(setup), cluster, workload).run().run.mean


def worth(name: str, requests: Requests) -> list[Row]:
    works, learned = [work for *_, work in requests], estimates(requests)
    close = fmean(0.5 <= size / work <= 2 for size, work in zip(learned[250:], works[250:], strict=True))
    sources = {"exact": works, "learned": learned, "none": [fmean(works)] * len(works)}
    return [
        {
            "requests": name,
            "within_2_after_250": round(close, 3),
            "setup": setup,
            **{f"{source}_s": round(mean_response(setup, works, sizes), 3) for source, sizes in sources.items()},
        }
        for setup in SETUPS
    ]


def cost(requests: Requests) -> float:
    """Microseconds to estimate and learn, from the first request on. Making the exchanges is not counted."""

    def once() -> float:
        estimator, exchanges = Sizes().estimator, [(Sizes.exchange(*each[:2]), each[2]) for each in requests]
        start = timeit.default_timer()
        for exchange, work in exchanges:
            estimator.size(exchange)
            estimator.learn(exchange, work)
        return (timeit.default_timer() - start) / len(requests) * 1e6

    return round(min(once() for _ in range(5)), 2)


def costs() -> list[Row]:
    rng, chats = Random(1), []
    for _ in range(20_000):
        turns = [{"role": "user", "content": text(rng, rng.randint(10, 220))} for _ in range(6)]
        body = jsonlib.dumps({"model": "small", "messages": turns, "max_tokens": rng.randint(1, 500)}).encode()
        chats.append(("/v1/chat/completions", body, len(body) * 1e-4))
    decoding = min(timeit.repeat(lambda: [jsonlib.loads(body) and 0 for _, body, _ in chats], number=1)) / len(
        chats
    )
    return [
        {"request": "plain GET", "us": cost([("/products/all", b"", rng.expovariate(100)) for _ in range(20_000)])},
        {"request": "4 kB of JSON", "us": cost(chats), "json_loads_us": round(decoding * 1e6, 2)},
    ]


def main(trace: Path | None = None, *, requests: int = 20_000, json: bool = False) -> None:
    rng = Random(1)
    loads = {name: [kind(rng) for _ in range(requests)] for name, kind in KINDS.items()}
    rows = [
        row
        for name, each in (loads | ({"trace": from_trace(trace)} if trace else {})).items()
        for row in worth(name, each)
    ]
    spent = costs()
    checks = [
        *(
            Check(f"{r['requests']}, {r['setup']}: learned ÷ none", round(r["learned_s"] / r["none_s"], 2), 1)
            for r in rows
        ),
        Check("4 kB of JSON: cost ÷ decoding", round(spent[1]["us"] / spent[1]["json_loads_us"], 2), 5),
    ]
    conclude({"worth": rows, "cost": spent}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
