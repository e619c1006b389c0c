"""How reading a trace scales: peak memory, and the time for ten times the lines.

Run `python -m benchmarks.simulated.traces`. Each file is read in a fresh process, so that the peak is its own,
imports included. The time is CPU time and leaves the imports out, which would flatter the ratio.
"""

import json
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from multiprocessing import get_context
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import cyclopts

from sizewise.loadgen.traces import TraceOptions, read_trace

# Each format's header and line.
FORMATS = {
    "csv": ("timestamp,path,duration_ms\n", "{time},/search,{ms}\n"),
    "jsonl": ("", '{{"time": "{time}", "path": "/search", "duration_ms": {ms}}}\n'),
    "haproxy": (
        "",
        "haproxy[1]: 10.0.0.1:4000 [{time:%d/%b/%Y:%H:%M:%S.%f}] www app/a 0/0/0/{ms}/{ms} 200 512 - - ---- "
        '1/1/1/1/0 0/0 "GET /search HTTP/1.1"\n',
    ),
}


def write(path: Path, format: str, lines: int) -> None:
    header, line = FORMATS[format]
    random, start = Random(1), datetime(2024, 1, 1)
    with path.open("w") as file:
        file.write(header)
        for number in range(lines):
            # A little out of order, as in a log that is written at completion.
            arrival = start + timedelta(seconds=number / 10 + random.random())
            file.write(line.format(time=arrival, ms=round(random.expovariate(1 / 50))))


def read(path: Path, lines: int) -> tuple[float, float]:
    """Seconds, and this process's peak in megabytes."""
    start = time.process_time()
    trace = read_trace(str(path), TraceOptions())
    seconds = time.process_time() - start
    assert len(trace.sizes) == lines
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def measure(format: str, lines: int, repeats: int) -> dict[str, float]:
    with (
        TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        files = {count: Path(folder, str(count)) for count in (lines // 10, lines)}
        for count, path in files.items():
            write(path, format, count)
        # Short and long take turns, so that a change in the machine's pace falls on both.
        runs = [pool.submit(read, path, count).result() for _ in range(repeats) for count, path in files.items()]
    short, long = (min(seconds for seconds, _ in runs[turn::2]) for turn in (0, 1))
    return {
        "peak_mb": round(max(peak for _, peak in runs), 1),
        "seconds": round(long, 3),
        "seconds_for_a_tenth": round(short, 3),
        "time_ratio": round(long / short, 2),
    }


def main(*, lines: int = 1_000_000, repeats: int = 3) -> None:
    """Print, for each format, the best of `repeats` times and the worst peak."""
    results = {format: measure(format, lines, repeats) for format in FORMATS}
    print(json.dumps({"lines": lines, "formats": results}, indent=2))


if __name__ == "__main__":
    cyclopts.run(main)
