"""Real models under `sizewise up` with no flag, beside gunicorn and uvicorn tuned by hand.

    python -m benchmarks.serving.models [torch] [onnxruntime] [lightgbm]

It needs `pip install torch transformers onnxruntime lightgbm`, and fetches all-MiniLM-L6-v2 by name. LightGBM is
trained on random numbers. Nine requests in ten are short and one is long, on one route, at load 0.8. Throughput is
that of eight closed-loop clients on the same mix. Memory is the PSS of all processes after both. A lone long
request is timed on the idle server.
"""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cyclopts
import numpy as np

from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.servers import APPS, CORES, Server, python, rates_for, rounded, serving, sizewise

SHORT, LONG = "/predict?n=8", "/predict?n=1024"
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


def compare(
    case: str, servers: dict[str, list[str]], given: dict[str, str], duration: float
) -> tuple[list[Row], list[Check]]:
    rows, rates = [], {}
    for name, command in servers.items():
        with serving(command, APPS, SHORT, **given) as server:
            per_second = throughput(server, duration / 4)
            lone = {path: server.time_alone(path, 5) for path in (SHORT, LONG)}
            mix = {SHORT: 0.9, LONG: 0.1}
            rates = rates or rates_for(0.8, mix, dict.fromkeys(mix, CORES / per_second))
            times = server.offer(rates, duration, 1)
            figures = {"short_p99_ms": np.quantile(times[SHORT], 0.99), "long_mean_ms": times[LONG].mean()}
            figures |= {"per_second": per_second, "memory_mb": server.memory, "lone_long_ms": 1e3 * lone[LONG]}
            rows.append({"case": case, "server": name, **figures, "ready_s": server.ready})
    ours, *peers = rows
    best = min(peers, key=lambda row: row["short_p99_ms"])
    checks = [
        Check(f"{case}: short p99 ÷ the best peer's", round(ours["short_p99_ms"] / best["short_p99_ms"], 2), 0.25),
        Check(f"{case}: its throughput ÷ ours", round(best["per_second"] / ours["per_second"], 2), 1 / 0.95),
        Check(f"{case}: memory ÷ its", round(ours["memory_mb"] / best["memory_mb"], 2), 1.3),
    ]
    return list(map(rounded, rows)), checks


def main(*libraries: str, duration: float = 12, json: bool = False) -> None:
    rows, checks = [], []
    for library in libraries or ("torch", "onnxruntime", "lightgbm"):
        with tempfile.TemporaryDirectory() as folder:
            given = variables(library, Path(folder))
            for framework, servers in SERVERS.items():
                more_rows, more_checks = compare(f"{library}, {framework}", servers, given, duration)
                rows, checks = rows + more_rows, checks + more_checks
    conclude({"servers": rows}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
