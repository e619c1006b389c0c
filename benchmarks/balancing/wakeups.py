"""The wake-ups and the CPU time that a job causes in each kind of process, now and in release 0.1.

Run `python -m benchmarks.balancing.wakeups`. Four dispatchers stand before ten `timer` workers at load 0.9, with
exponential sizes of 20 ms. A wake-up is a voluntary context switch.
"""

import tempfile

import cyclopts
import numpy as np
import psutil

from benchmarks.support.rows import show
from sizewise.loadgen.live.client import measure, run_live
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import make_distribution
from tests.integration.processes import Process, Processes
from tests.promises.released import unpack


def spent(processes: list[Process]) -> np.ndarray:
    return np.sum(
        [(psutil.Process(each.pid).num_ctx_switches().voluntary, each.cpu_seconds) for each in processes], 0
    )


def main(*, jobs: int = 4000, json: bool = False) -> None:
    workload, rows = (
        Workload(classes=(JobClass(1.0, 1, make_distribution("exp:mean=20ms")),), rate=450, jobs=jobs),
        [],
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, env in ("now", None), ("0.1", unpack("1fd9b6e", folder)):
            with Processes() as start:
                workers = start.workers(10, "--task=timer", env=env)
                tiers = {"workers": workers, "dispatchers": [start.dispatcher(workers, env=env) for _ in range(4)]}
                before = {tier: spent(each) for tier, each in tiers.items()}
                run_live(measure([each.url for each in tiers["dispatchers"]], workload, name))
                for tier, each in tiers.items():
                    wakeups, seconds = (spent(each) - before[tier]) / jobs
                    rows.append(
                        {"release": name, "in": tier, "wakeups": round(wakeups, 1), "cpu_us": round(seconds * 1e6)}
                    )
    show(rows, json)


if __name__ == "__main__":
    cyclopts.run(main)
