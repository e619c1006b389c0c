"""`sizewise demo`."""

import asyncio
import sys
from collections.abc import Sequence
from dataclasses import replace

from sizewise.config.address import Address
from sizewise.config.setting_types import Duration, HostPort, Integer
from sizewise.config.units import format_time
from sizewise.deploy.summary import url
from sizewise.errors import UsageError
from sizewise.loadgen.commands.signals import interrupt_on_signals
from sizewise.loadgen.live.client import run_live
from sizewise.loadgen.live.doubts import busy_cores
from sizewise.loadgen.live.local_cluster import fits, measure_setup
from sizewise.loadgen.reports.output import Output
from sizewise.loadgen.results import Measured, paired_ratio
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.model.distributions import make_distribution
from sizewise.runtime.process import Lifecycle

SETUPS = {
    "round-robin/fcfs": "workers take turns, and each finishes one request before it starts the next",
    "jsq/ps": "least connections over threaded servers, the usual way to run nginx or HAProxy",
    "lwl/srpt": "the worker with the least work left, which runs its shortest request first",
    "default": "Sizewise: the worker where it adds the least delay, within guardrails; shortest first",
}
CLUSTER = Cluster(dispatchers=2, workers=10, speed=(0.1,))
DURATION = 6.0
# A few seconds hold few large jobs, so the seed matters. With this one the simulated means of the last three
# setups are near their long-run values, and a test keeps that true.
WORKLOAD = WorkloadOptions(sizes=make_distribution("bimodal:small=1ms,large=100ms,p=0.01"), load=(0.9,), seed=70)


def demo(
    *,
    duration: Duration = DURATION,
    watch: bool = False,
    listen: HostPort | None = None,
    seed: Integer | None = None,
    output: Output = Output(),
) -> None:
    """Run four setups on a live cluster on this machine, on the same requests, and compare them.

    Parameters
    ----------
    duration
        For how long requests arrive under each setup.
    watch
        Instead, run two setups side by side until Ctrl-C, and serve a live page with controls.
    listen
        Where to serve that page; 127.0.0.1:8090 by default, or a free port if that is taken.
    seed
        Draw other arrivals.
    """
    if watch:
        asyncio.run(_watch(listen, 1 if seed is None else seed))
        return
    if listen:
        raise UsageError("--listen goes with --watch")
    taken = busy_cores()
    cluster = CLUSTER if fits(CLUSTER, taken) else replace(CLUSTER, task="timer")
    [workload] = (WORKLOAD if seed is None else replace(WORKLOAD, seed=seed)).workloads(cluster, duration=duration)

    def say(text: str) -> None:
        print(text, file=sys.stderr if output.json else sys.stdout, flush=True)

    interrupt_on_signals()
    with output.collecting(intervals=False) as results:
        say(f"Ten workers behind two dispatchers, with {workload.rate:.0f} requests a second on average.")
        if cluster.task == "cpu":
            say("99 in 100 requests keep a worker burning CPU for 10 ms, and one for a whole second.")
        else:
            why = "Other programs are using this machine's cores" if fits(CLUSTER) else "This machine has one core"
            say(f"{why}, so the demo uses timer workers, which burn no CPU.")
            say("99 in 100 requests hold a worker for 10 ms, and one for a second.")
        say(f"Each setup gets a fresh cluster and the same {duration:g} s of requests.\n")
        for name, what in SETUPS.items():
            say(f"  {name:<17} {what}")
            run_live(measure_setup(Setup.parse(name), cluster, workload, keep=results.append))
        say("")
    say("\n" + verdict(results))


async def _watch(listen: Address | None, seed: int) -> None:
    from sizewise.deploy.watch.server import serve_page  # aiohttp is slow to import.
    from sizewise.loadgen.live.side_by_side import SideBySide

    life, sides = Lifecycle(), SideBySide(seed)
    life.on_reload(life.stopping.set)
    async with serve_page(listen, sides.look, sides.control) as address:
        print(
            f"Two setups run side by side on the same requests. Open {url(address)} and stop it with Ctrl-C.",
            flush=True,
        )
        life.ready({"listen": address})
        await life.unless_stopped(sides.run())


def verdict(results: Sequence[Measured]) -> str:
    """How the last run's mean stands against each of the others."""
    *others, ours = results
    if not ours.run.mean or any(each.run.errors or not each.run.mean for each in results):
        return "Requests failed or none arrived, so these runs cannot be compared."
    if any(each.run.warnings for each in results):
        return "The machine was too busy for these runs to be compared. Try again when it is quieter."
    lines = [f"With Sizewise's default, a request took {format_time(ours.run.mean)} on average. That is"]
    for other in others:
        assert ours.records and other.records
        ratio, margin = paired_ratio(ours.records, other.records)
        line = f"  {abs(ratio - 1):4.0%} {'less' if ratio <= 1 else 'more'} than under {other.run.setup}"
        if margin is None or abs(ratio - 1) < margin:
            line += ", which so short a run cannot tell from no change"
        lines.append(line + ("" if margin is None else f" (a ratio of {ratio:.2f} ± {margin:.2f})"))
    return "\n".join([*lines, "The 95% intervals compare the same requests under each setup."])
