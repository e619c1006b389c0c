"""`sizewise demo`."""

import json
from random import Random

import pytest

from sizewise.loadgen.commands import demo
from sizewise.loadgen.commands.demo import CLUSTER, DURATION, SETUPS, WORKLOAD, verdict
from sizewise.loadgen.results import Measured, Records
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.model.job import Job
from tests.integration.runs import run

# Mean response times over 1,000,000 simulated jobs.
LONG_RUN = {"jsq/ps": 0.0388, "lwl/srpt": 0.0510, "default": 0.0266}


def test_it_runs_four_setups_from_any_folder(tmp_path):
    out, said = run("demo --duration 0.1s --json", cwd=tmp_path)
    results = json.loads(out)["runs"]
    assert [each["setup"] for each in results] == ["round-robin/fcfs", "jsq/ps", "lwl/srpt", "default"]
    assert all(each["jobs"] == results[0]["jobs"] > 0 and not each["errors"] for each in results)
    assert all(what in said for what in SETUPS.values())
    assert "That is" in said or "too busy for these runs" in said


@pytest.mark.parametrize("setup", LONG_RUN)
def test_its_few_seconds_are_typical_of_the_long_run(setup):
    [workload] = WORKLOAD.workloads(CLUSTER, duration=DURATION)
    mean = Simulation(Setup.parse(setup), CLUSTER, workload).run().run.mean
    assert mean == pytest.approx(LONG_RUN[setup], rel=0.12)


def measured(name, factor, scatter=0.0):
    """A thousand jobs with a heavy tail, which are the same each time."""
    records, sizes, noise = Records(), Random(1), Random(name)
    times = [factor * sizes.paretovariate(1.1) * noise.lognormvariate(0, scatter) for _ in range(1000)]
    for number in noise.sample(range(1000), 1000):
        records.add(Job(number, 1.0), times[number], 1.0, "a")
    return Measured(records.summary(name), records)


def test_the_verdict_gives_the_interval_of_the_ratio_on_the_same_arrivals():
    rows = [measured("slow", 4), measured("fast", 2), measured("noisy", 2, scatter=0.7), measured("default", 3)]
    assert rows[0].run.mean - rows[0].run.ci95 < rows[-1].run.mean + rows[-1].run.ci95
    slow, fast, noisy = (line.strip() for line in verdict(rows).splitlines()[1:4])
    assert slow == "25% less than under slow (a ratio of 0.75 ± 0.00)"
    assert fast == "50% more than under fast (a ratio of 1.50 ± 0.00)" and "cannot tell from no change" in noisy
    rows[0].run.warnings = ["this machine's CPUs were 100% busy"]
    assert "too busy" in verdict(rows) and "%" not in verdict(rows)
    rows[0].run.errors = 1
    assert "cannot be compared" in verdict(rows)


def test_on_a_busy_machine_it_uses_timer_workers_and_says_so(monkeypatch, capsys):
    tasks = []

    async def measure_setup(setup, cluster, workload, keep):
        tasks.append(cluster.task)
        keep(measured(setup.name, 1))

    monkeypatch.setattr(demo, "busy_cores", lambda: 1e6)
    monkeypatch.setattr(demo, "measure_setup", measure_setup)
    monkeypatch.setattr(demo, "interrupt_on_signals", lambda: None)
    demo.demo()
    assert (
        set(tasks) == {"timer"} and "uses timer workers" in (said := capsys.readouterr().out) and "±95%" not in said
    )
