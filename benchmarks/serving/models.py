"""Real models under `sizewise up` with no flag, beside gunicorn and uvicorn tuned by hand.

    python -m benchmarks.serving.models [torch] [onnxruntime] [lightgbm]

It needs `pip install torch transformers onnxruntime lightgbm`, and fetches all-MiniLM-L6-v2 by name. LightGBM is
trained on random numbers. Nine requests in ten are short and one is long, on one route. Throughput is that of eight
closed-loop clients, and the response times are at load 0.8. The servers take turns in each round, since a virtual
machine's pace drifts. Memory is the PSS of all processes under those clients, with no other server running. Lone
requests are timed on the idle server.
"""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import cyclopts
import numpy as np

from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.servers import APPS, CORES, Server, python, rates_for, rounded, serving, sizewise
from sizewise.config.setting_types import Count

SHORT, LONG = "/predict?n=8", "/predict?n=1024"
MIX = {SHORT: 0.9, LONG: 0.1}
_ONE_THREAD = ["env", "OMP_NUM_THREADS=1", "ORT_INTRA_OP_NUM_THREADS=1", "ORT_DISABLE_TELEMETRY=1"]
_GUNICORN = python("gunicorn", "predictor:flask()", "--bind=127.0.0.1:{port}", f"--workers={CORES}", "--preload")
_UVICORN = python("uvicorn", "predictor:fastapi", "--factory", "--port={port}", "--no-access-log")
SERVERS = {
    "Flask": {
        "Sizewise": sizewise("--wsgi=predictor:flask()"),
        "gunicorn, one thread a model": [*_ONE_THREAD, *_GUNICORN],
        "the same with --threads 8": [*_ONE_THREAD, *_GUNICORN, "--threads=8"],
    },
    "FastAPI": {
        "Sizewise": sizewise("--asgi=predictor:fastapi()"),
        "uvicorn": _UVICORN,
        "uvicorn, one thread a model": [*_ONE_THREAD, *_UVICORN],
        f"the same with --workers {CORES}": [*_ONE_THREAD, *_UVICORN, f"--workers={CORES}"],
    },
}


def variables(library: str, folder: Path) -> dict[str, str]:
    from huggingface_hub import hf_hub_download, snapshot_download

    if library == "torch":
        snapshot_download("sentence-transformers/all-MiniLM-L6-v2", allow_patterns=["*.json", "model.safetensors"])
        return {"MODEL": library}
    if library == "onnxruntime":
        return {"MODEL": library, "ONNX_FILE": hf_hub_download("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx")}
    import lightgbm

    rows = np.random.default_rng(1).random((5000, 20))
    lightgbm.train({"verbose": -1}, lightgbm.Dataset(rows, rows.sum(1)), 500).save_model(folder / "trees")
    return {"MODEL": library, "LIGHTGBM_FILE": str(folder / "trees")}


def throughput(server: Server, seconds: float) -> float:
    """Every client finishes its last round of ten, so that all serve the same mix."""
    began = time.perf_counter()

    def client(number: int) -> int:
        served = 0
        while time.perf_counter() < began + seconds:
            for place in range(10):
                server.get(LONG if place == number else SHORT)
            served += 10
        return served

    with ThreadPoolExecutor(8) as clients:
        return sum(clients.map(client, range(8))) / (time.perf_counter() - began)


def alone(command: list[str], given: dict[str, str]) -> dict[str, float]:
    with serving(command, APPS, SHORT, **given) as server:
        throughput(server, 2)
        lone = {"lone_short_ms": 1e3 * server.time_alone(SHORT), "lone_long_ms": 1e3 * server.time_alone(LONG, 3)}
        return {"memory_mb": server.memory, **lone, "ready_s": server.ready}


def compare(
    case: str, servers: dict[str, list[str]], given: dict[str, str], duration: float, rounds: int
) -> tuple[list[Row], list[Check]]:
    rows = [{"case": case, "server": name, **alone(command, given)} for name, command in servers.items()]
    with ExitStack() as stack:
        up = [stack.enter_context(serving(command, APPS, SHORT, **given)) for command in servers.values()]
        turns = [[throughput(server, 3) for server in up] for _ in range(1 + rounds)][1:]  # The first warms up.
        per_second = np.mean(turns, axis=0)
        rates = rates_for(0.8, MIX, dict.fromkeys(MIX, CORES / per_second[0]))
        offered = [[server.offer(rates, duration, seed) for server in up] for seed in range(rounds)]
    for row, served, times in zip(rows, per_second, zip(*offered, strict=True), strict=True):
        short, long = (np.concatenate([each[path] for each in times]) for path in MIX)
        row |= {"short_p99_ms": np.quantile(short, 0.99), "long_mean_ms": long.mean(), "per_second": served}
    ours, *peers = rows
    best = min(peers, key=lambda row: row["short_p99_ms"])
    checks = [
        Check(f"{case}: short p99 ÷ the best peer's", round(ours["short_p99_ms"] / best["short_p99_ms"], 2), 0.25),
        Check(f"{case}: its throughput ÷ ours", round(best["per_second"] / ours["per_second"], 2), 1 / 0.95),
        Check(f"{case}: memory ÷ its", round(ours["memory_mb"] / best["memory_mb"], 2), 1.3),
    ]
    return list(map(rounded, rows)), checks


def main(*libraries: str, duration: float = 6, rounds: Count = 3, json: bool = False) -> None:
    rows, checks = [], []
    for library in libraries or ("torch", "onnxruntime", "lightgbm"):
        with tempfile.TemporaryDirectory() as folder:
            given = variables(library, Path(folder))
            for framework, servers in SERVERS.items():
                more_rows, more_checks = compare(f"{library}, {framework}", servers, given, duration, rounds)
                rows, checks = rows + more_rows, checks + more_checks
    conclude({"servers": rows}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
