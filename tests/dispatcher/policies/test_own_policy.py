"""The example in docs/research/own-policy.md, run in the simulator."""

from pathlib import Path

import pytest

from sizewise.dispatcher.policies import make_policy
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.workload import JobClass, Workload
from sizewise.model.distributions import Bimodal

POLICY, SCHEDULER = "examples.own_policy:FewestRivals", "examples.own_policy:EarliestDeadline"


def mean(setup):
    workload = Workload(classes=(JobClass(1.0, 1, Bimodal(1, 100, 0.01)),), rate=4, jobs=5000)
    return Simulation(Setup.parse(setup), Cluster(workers=10), workload).run().run.mean


@pytest.mark.parametrize("policy", [POLICY, f"guarded-{POLICY}:factor=4,g=2"])
def test_the_policy_beats_random(policy):
    assert mean(f"{policy}/srpt") < 0.8 * mean("random/srpt")


def test_the_scheduler_beats_fcfs():
    assert mean(f"random/{SCHEDULER}") < 0.5 * mean("random/fcfs")


def test_a_parameter_takes_the_type_of_its_default():
    assert make_policy(f"{POLICY}:factor=4").factor == 4.0


def test_the_page_shows_the_example_as_it_is():
    root = Path(__file__).parents[3]
    _, code = (root / "examples/own_policy.py").read_text().split("\n\n", 1)
    assert code in (root / "docs/research/own-policy.md").read_text()
