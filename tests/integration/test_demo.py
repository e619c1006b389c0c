"""`sizewise demo`."""

import json

import pytest

from sizewise.loadgen.commands.demo import CLUSTER, DURATION, SETUPS, WORKLOAD, verdict
from sizewise.loadgen.results import Run
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from tests.integration.runs import run

# Mean response times over 1,000,000 simulated jobs.
LONG_RUN = {"jsq/ps": 0.0388, "lwl/srpt": 0.0510, "default": 0.0266}


def test_it_runs_four_setups_from_any_folder(tmp_path):
    out, said = run("demo --duration 0.1s --json", cwd=tmp_path)
    results = json.loads(out)["runs"]
    assert [each["setup"] for each in results] == ["round-robin/fcfs", "jsq/ps", "lwl/srpt", "default"]
    assert all(each["jobs"] == results[0]["jobs"] > 0 and not each["errors"] for each in results)
    assert all(what in said for what in SETUPS.values())
    assert verdict([Run(**each) for each in results]) in said


@pytest.mark.parametrize("setup", LONG_RUN)
def test_its_few_seconds_are_typical_of_the_long_run(setup):
    [workload] = WORKLOAD.workloads(CLUSTER, duration=DURATION)
    mean = Simulation(Setup.parse(setup), CLUSTER, workload).run().run.mean
    assert mean == pytest.approx(LONG_RUN[setup], rel=0.12)


def test_the_verdict_follows_the_measurement():
    rows = [Run(setup="slow", mean=0.04), Run(setup="fast", mean=0.02), Run(setup="default", mean=0.03)]
    assert [line.strip() for line in verdict(rows).splitlines()[1:]] == [
        "25% less than under slow",
        "50% more than under fast",
    ]
    rows[0].errors = 1
    assert "cannot be compared" in verdict(rows)
