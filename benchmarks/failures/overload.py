"""A minute at load 2: memory levels off, the excess is refused at once, small jobs stay fast, and service resumes.

Run `python -m benchmarks.failures.overload [-- DISPATCHER-FLAG…]`. One dispatcher stands before `timer` workers.
The same arrivals at load 0.5 are sent before the overload, and again when its last request has been answered.

`--max-jobs` is set below its default, so that the queue is full for all of the second half.
"""

import asyncio
import time
from dataclasses import dataclass

import cyclopts
import numpy as np
import psutil
from numpy.typing import ArrayLike

from benchmarks.support.checks import Check, Row, conclude
from sizewise.config.setting_types import Count, Duration, Integer, Positive
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.results import Records
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import Drawn, make_distribution
from tests.integration.processes import Process, Processes

SIZES = make_distribution("uniform:min=10ms,max=30ms")
"""Even the smallest take well over a round trip, which would otherwise be most of what is measured."""
CALM_LOAD = 0.5
SAMPLES = 12
SMALLEST = 0.1
"""The share of the jobs that count as the smallest."""
AT_ONCE_MS = 20


@dataclass(frozen=True)
class Sample:
    second: float
    dispatcher_mb: float
    workers_mb: float


def megabytes(*processes: Process) -> float:
    return round(sum(psutil.Process(process.pid).memory_info().rss for process in processes) / 1e6, 1)


async def watch(dispatcher: Process, workers: list[Process], duration: float) -> list[Sample]:
    start, samples = time.monotonic(), []
    for second in np.linspace(0, duration, SAMPLES + 1).tolist():
        await asyncio.sleep(start + second - time.monotonic())
        samples.append(Sample(round(second, 2), megabytes(dispatcher), megabytes(*workers)))
    return samples


async def run(
    dispatcher: Process, workers: list[Process], calm: Workload, storm: Workload
) -> tuple[dict[str, Records], list[Sample]]:
    async def send(name: str, workload: Workload) -> Records:
        records = (await measure([dispatcher.url], workload, name)).records
        assert records
        return records

    before = await send("before", calm)
    during, samples = await asyncio.gather(send("overload", storm), watch(dispatcher, workers, storm.duration))
    return {"before": before, "overload": during, "after": await send("after", calm)}, samples


def quantile(values: ArrayLike, q: float, scale: float = 1.0) -> float | None:
    return round(float(np.quantile(values, q)) * scale, 2) if np.size(values) else None


def spans(records: Records) -> np.ndarray:
    """Each request's arrival, size, response time and status, as four rows."""
    served = zip(records.arrival, records.work, records.response, records.status, strict=True)
    failed = ((job.arrival, job.work, response, status) for job, response, status in records.failures)
    return np.array([*served, *failed]).reshape(-1, 4).T


def describe(phase: str, records: Records) -> Row:
    _, size, response, status = spans(records)
    smallest = size <= np.quantile(size, SMALLEST)
    slowdown = np.where(status == 200, response, 1e6)[smallest] / size[smallest]  # A refusal is no fast answer.
    return {
        "phase": phase,
        "requests": len(status),
        "503s": int(np.sum(status == 503)),
        "other_errors": int(np.sum((status != 200) & (status != 503))),
        "median_ms": quantile(response[status == 200], 0.5, 1e3),
        "smallest_service_ms": quantile(size[smallest], 0.5, 1e3),
        "smallest_over_service": quantile(slowdown, 0.5),
    }


def describe_refusals(records: Records, duration: float) -> Row:
    arrival, _, response, status = spans(records)
    end, refused = arrival + response, status == 503
    return {
        "first_503_at_s": quantile(end[refused], 0),
        f"503s_within_{AT_ONCE_MS}_ms_%": round(
            100 * np.sum(response[refused] <= AT_ONCE_MS / 1e3) / (refused.sum() or 1)
        ),
        **{f"503_p{q}_ms": quantile(response[refused], q / 100, 1e3) for q in (50, 90, 99)},
        "backlog_cleared_in_s": round(float(max(end.max() - duration, 0)), 2),
    }


def timeline(records: Records, samples: list[Sample]) -> list[Row]:
    arrival, _, response, status = spans(records)
    end = arrival + response
    return [
        {
            **vars(sample),
            "open_requests": int(np.sum((arrival <= sample.second) & (sample.second < end))),
            "503s_so_far": int(np.sum((end <= sample.second) & (status == 503))),
        }
        for sample in samples
    ]


def late_growth(memory: list[float]) -> float:
    """Percent, from the peak of the first half to the peak of all."""
    return round(100 * (max(memory) / max(memory[: SAMPLES // 2 + 1]) - 1), 1)


def main(
    *flags: str,
    load: Positive = 2.0,
    duration: Duration = 60.0,
    max_jobs: Count = 2000,
    sizes: Drawn = SIZES,
    workers: Count = 10,
    scheduler: str = "srpt",
    seed: Integer = 1,
    json: bool = False,
) -> None:
    """Overload a cluster for `duration`. `flags` go to the dispatcher."""

    def workload(load: float, duration: float) -> Workload:
        rate = load * workers / sizes.mean
        return Workload(classes=(JobClass(1.0, 1, sizes),), rate=rate, duration=duration, seed=seed)

    duration, flags = max(duration, 1), (f"--max-jobs={max_jobs}", *flags)
    calm, storm = workload(CALM_LOAD, min(duration, 5)), workload(load, duration)
    with Processes() as started:
        pool = started.workers(workers, "--task=timer", f"--scheduler={scheduler}")
        phases, samples = run_live(run(started.dispatcher(pool, *flags), pool, calm, storm))

    before, during, after = described = [describe(phase, records) for phase, records in phases.items()]
    refusals = describe_refusals(phases["overload"], duration)
    slower = after["median_ms"] and before["median_ms"] and round(after["median_ms"] / before["median_ms"], 2)
    checks = [
        Check("seconds until the queue is full", refusals["first_503_at_s"], duration / 2),
        Check("dispatcher's growth in the second half, %", late_growth([s.dispatcher_mb for s in samples]), 3),
        Check("workers' growth in the second half, %", late_growth([s.workers_mb for s in samples]), 3),
        Check("median time to a 503, ms", refusals["503_p50_ms"], AT_ONCE_MS),
        Check("nine in ten 503s, ms", refusals["503_p90_ms"], 1000),
        Check("errors other than 503", during["other_errors"]),
        Check("smallest jobs' median over their service time", during["smallest_over_service"], 2),
        Check("errors afterwards", after["503s"] + after["other_errors"]),
        Check("median afterwards over median before", slower, 1.25),
    ]
    setting = {"load": load, "rate": round(storm.rate), "seconds": duration, "workers": workers}
    tables = {
        "setting": [{**setting, "set": " ".join(flags), "other_limits": "default"}],
        "timeline": timeline(phases["overload"], samples),
        "phases": described,
        "refusals": [refusals],
    }
    conclude(tables, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
