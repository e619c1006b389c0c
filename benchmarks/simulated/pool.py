"""The pool on the model machine: what each of its rules is worth, and what an event costs.

Run `python -m benchmarks.simulated.pool`. Each rule is taken out in turn, on two slots and the workload for which
it exists. `worker/pool/core/rules.py` holds the table. Then one request at a time goes through a pool in which 100
or 10,000 requests wait for a process, each on a path of its own.
"""

import math
import statistics
import time
from dataclasses import replace
from random import Random

import cyclopts
import numpy as np

from benchmarks.support.checks import Check, conclude
from sizewise.loadgen.simulation.machine import Costs, Machine, Step
from sizewise.model.job import Job
from sizewise.worker.pool.core.priorities import Lowering
from sizewise.worker.pool.core.processes import ProcessSet, ServerSet
from sizewise.worker.pool.core.rules import Rules
from sizewise.worker.runqueue import MeasuredQueue
from sizewise.worker.schedulers import make_scheduler

SLOTS = 2
Arrival = tuple[float, str, float, list[Step]]
"""Its time, route, estimated size and steps."""


def make_machine(rules: Rules, costs: Costs = Costs(), kind: type[ProcessSet] = ProcessSet) -> Machine:
    return Machine(MeasuredQueue(make_scheduler("srpt"), 1.0, SLOTS), kind(SLOTS), rules, costs)


def play(
    arrivals: list[Arrival],
    rules: Rules,
    costs: Costs,
    kind: type[ProcessSet] = ProcessSet,
    lowering: Lowering = Lowering.NEVER,
) -> dict[str, float]:
    """The most processes, and each route's mean and p99 in milliseconds."""
    machine, times, most = make_machine(rules, costs, kind), {}, 0
    machine.pool.priorities.lowering = lowering

    def run_until(now: float) -> None:
        nonlocal most
        while machine.due <= now:
            for job in machine.step():
                times.setdefault(job.route, []).append(machine.now - job.arrival)
            most = max(most, len(machine.pool.processes.members))

    for number, (now, route, size, steps) in enumerate(arrivals):
        run_until(now)
        machine.submit(Job(number, size, now, route=route), now, steps)
    run_until(1e9)
    means = {f"{route} mean": 1e3 * np.mean(each) for route, each in times.items()}
    tails = {f"{route} p99": 1e3 * np.quantile(each, 0.99) for route, each in times.items()}
    return {"processes": most, **means, **tails}


def poisson(
    rng: Random, seconds: float, *routes: tuple[str, float, list[Step]], noise: float = 0.1
) -> list[Arrival]:
    """Each route has a name, a rate and steps. Its estimates have a lognormal error."""
    found = []
    for route, rate, steps in routes:
        now, work = 0.0, sum(amount for kind, amount in steps if kind == "compute")
        while (now := now + rng.expovariate(rate)) < seconds:
            found.append((now, route, work * rng.lognormvariate(0, noise), steps))
    return sorted(found)


def compute(seconds: float) -> list[Step]:
    return [("compute", seconds)]


def mixed(rng: Random) -> list[Arrival]:
    return poisson(rng, 120, ("cheap", 200, compute(0.0005)), ("heavy", 7, compute(0.2)))


def mostly_tiny(rng: Random) -> list[Arrival]:
    return poisson(rng, 10, ("cheap", 600, compute(0.0015)), ("heavy", 2.5, compute(0.2)))


def alike(rng: Random) -> list[Arrival]:
    return poisson(rng, 100, ("page", 85, compute(0.02)), noise=0.15)


def burst(rng: Random) -> list[Arrival]:
    return [(n / 1e4, "page", 0.005, compute(0.005 * rng.lognormvariate(0, 0.7))) for n in range(300)]


def database(rng: Random) -> list[Arrival]:
    return poisson(rng, 20, ("page", 300, [("compute", 0.001), ("sleep", 0.01)] * 3))


def locking(rng: Random) -> list[Arrival]:
    def locked(seconds: float) -> list[Step]:
        return [("lock", 1), ("compute", seconds), ("unlock", 1)]

    return poisson(
        rng, 200, ("order", 5, locked(0.003)), ("reprice", 0.3, locked(0.3)), ("page", 30, compute(0.05))
    )


def flood(rng: Random) -> list[Arrival]:
    return poisson(rng, 30, ("flood", 210, compute(0.01)), ("report", 0.3, compute(0.1)))


def hanging(rng: Random) -> list[Arrival]:
    return poisson(rng, 20, ("ping", 5, compute(0.0005)), ("down", 10, [("compute", 0.001), ("sleep", 10)]))


def model(rng: Random) -> list[Arrival]:
    return poisson(rng, 200, ("short", 40, compute(0.006)), ("heavy", 4.2, compute(0.3)))


def queries(rng: Random) -> list[Arrival]:
    page = [("compute", 0.002), ("sleep", 0.02), ("compute", 0.002)]
    return poisson(rng, 200, ("page", 60, page), ("heavy", 4.2, compute(0.3)))


def light(rng: Random) -> list[Arrival]:
    return poisson(rng, 100, ("short", 40, compute(0.004)), ("heavy", 1.5, compute(0.3)))


def busy(rng: Random) -> list[Arrival]:
    return poisson(rng, 200, ("short", 130, compute(0.004)), ("heavy", 2.4, compute(0.5)))


LOWERED = ProcessSet, Lowering.REVERSIBLY
HANDOVER = Costs(signal=0.0005)
"""With every core in use, one also stands idle for a moment at each signal. Measured: 1 ms for each pause."""
COLD = Costs(first_request=0.1)
CASES = [
    ("tiny", {"tiny": 0.0}, mixed, Costs(), "heavy mean"),
    ("small", {"small": 0.0}, busy, HANDOVER, "heavy mean", *LOWERED),
    ("least_share", {"least_share": 0.0}, light, Costs(neighbours=2), "heavy mean", *LOWERED),
    ("lane_patience", {"lane_patience": math.inf}, mostly_tiny, Costs(), "cheap p99"),
    ("alike", {"alike": 1.0}, alike, Costs(), "page p99"),
    ("overrun", {"overrun": 0.0}, burst, Costs(), "processes"),
    ("first_overrun", {"first_overrun": Rules.overrun}, burst, COLD, "processes"),
    ("min_poll", {"min_poll": 0.004, "max_poll": 0.004}, database, Costs(), "page mean"),
    ("max_poll", {"max_poll": 0.001}, mixed, Costs(), "heavy mean"),
    ("patience", {"patience": math.inf}, flood, Costs(), "report mean"),
    ("pause_slack", {"pause_slack": math.inf}, flood, Costs(), "report mean"),
    ("lock_patience", {"lock_patience": 0.1}, locking, Costs(), "order mean"),
    ("reserve", {"reserve": False}, hanging, Costs(), "ping p99"),
    ("leave_shared", {"leave_shared": False}, model, Costs(), "short mean", ServerSet),
    ("sleep_memory", {"sleep_memory": 0.0}, queries, Costs(), "heavy mean", ServerSet),
]


def event_cost(waiting: int) -> float:
    """Microseconds for a quick request's arrival and end, and for one more that comes to wait and leaves."""
    machine, now = make_machine(Rules()), 0.0

    def submit(route: str, size: float, steps: list[Step]) -> Job:
        nonlocal now
        machine.submit(job := Job(0, size, now, route=route), now, steps)
        now += 0.005
        while machine.due <= now:
            machine.step()
        return job

    submit("/ping", 0.003, compute(0.003))
    while len(machine.pool.limits.waiting) < waiting:
        submit(f"/wait/{now}", 0.01, [("sleep", 1e6)])
    began = time.process_time()
    for _ in range(1000):
        submit("/ping", 0.003, compute(0.003))
        machine.desert(submit(f"/wait/{now}", 0.01, [("sleep", 1e6)]), now, now)
    return (time.process_time() - began) * 1e3


def main(*, seeds: int = 2, json: bool = False) -> None:
    rows = []
    for rule, change, workload, costs, figure, *kind in CASES:
        kept, dropped = (
            statistics.mean(play(workload(Random(seed)), rules, costs, *kind)[figure] for seed in range(seeds))
            for rules in (Rules(), replace(Rules(), **change))
        )
        row = {"rule": rule, "workload": workload.__name__, "figure": figure}
        rows.append({**row, "with": float(f"{kept:.3g}"), "without": float(f"{dropped:.3g}")})
    few, many = (min(event_cost(count) for _ in range(3)) for count in (100, 10_000))
    checks = [Check(f"{row['rule']}: with ÷ without", round(row["with"] / row["without"], 2), 0.95) for row in rows]
    checks.append(Check("an event's cost with 10,000 waiting ÷ with 100", round(many / few, 2), 2))
    conclude({"rules": rows}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
