"""`sizewise compare`, which starts its own clusters."""

import csv
import json
import signal

import psutil
import pytest

from sizewise.loadgen.live.local_cluster import fits, layout_for
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.model.distributions import make_distribution
from sizewise.runtime.machine import cores
from tests.integration.processes import until
from tests.integration.runs import outcome, run, running, runs


def test_setups_get_the_same_arrivals_and_the_simulators_mean(tmp_path):
    line = (
        "default sita-e/gittins --dispatchers 2 --workers 2 --task timer --sizes exp:mean=4ms --load 0.7 --jobs 99"
    )
    live, simulated = runs(f"compare {line} --out", tmp_path), runs(f"simulate {line}")
    assert [(each["setup"], each["jobs"], each["errors"], each["task"]) for each in live] == [
        ("default", 99, 0, "timer"),
        ("sita-e/gittins", 99, 0, "timer"),
    ]
    assert [each["simulated_mean"] for each in live] == [each["mean"] for each in simulated]
    first, second = (
        sorted((row["arrival"], row["size"]) for row in csv.DictReader(path.read_text().splitlines()))
        for path in tmp_path.glob("records-*.csv")
    )
    assert first == second and len(first) == 99


def test_it_replays_a_trace_whose_sizes_are_past_the_usual_limit(tmp_path):
    (trace := tmp_path / "trace.csv").write_text("time,size\n0,1\n1,7200\n2,3\n")
    [result] = runs("compare --speed 100000 --rate 50 --task timer --trace", trace)
    assert (result["jobs"], result["errors"]) == (3, 0)
    assert result["mean_service"] == pytest.approx(7204 / 3 / 100_000, rel=0.01)


def test_it_warns_of_cpu_workers_that_do_not_fit():
    _, said = run(f"compare --speed {cores()} --sizes const:size=1ms --rate 100 --jobs 2")
    assert "lower --speed, or use --task timer" in said
    assert fits(Cluster(speed=(0.5,))) and fits(Cluster(workers=1000, task="timer"))


async def test_an_interruption_keeps_the_finished_setups_and_leaves_no_process(tmp_path):
    def workers_with(scheduler):
        try:
            return [each for each in parent.children() if f"--scheduler={scheduler}" in each.cmdline()]
        except psutil.NoSuchProcess:
            return []

    line = "compare random/fcfs random/ps random/srpt --task timer --sizes const:size=1ms --rate 20 --jobs 20 --out"
    with running(line, tmp_path) as process:
        parent = psutil.Process(process.pid)
        [worker] = await until(lambda: workers_with("ps"), timeout=90)
        process.send_signal(signal.SIGINT)
        outcome(process, 130)
    first, *rest = json.loads((tmp_path / "summary.json").read_text())["runs"]
    assert (first["setup"], first["jobs"]) == ("random/fcfs", 20) and len(rest) <= 1
    assert not worker.is_running()


def test_only_what_needs_the_workload_is_told_of_it():
    cluster = Cluster(dispatchers=2, workers=2, speed=(3.0, 1.0))
    sizes, values = make_distribution("exp:mean=20ms"), make_distribution("uniform:min=1,max=9")
    [workload] = WorkloadOptions(sizes=sizes, values=values, load=(0.5,)).workloads(cluster, jobs=1)

    told = layout_for(Setup.parse("vita/gittins"), cluster, workload)
    first, second = told.dispatchers
    assert first.seed != second.seed
    assert (first.expect_rate, first.expect_load) == pytest.approx((100, 0.5))
    assert make_distribution(first.expect_values).mean == pytest.approx(5)
    assert [each.expect_rate for each in told.workers] == pytest.approx([75, 25])
    assert make_distribution(told.workers[0].expect_sizes).mean == pytest.approx(0.02)

    plain = layout_for(Setup.parse("default"), cluster, workload)
    assert plain.dispatchers[0].expect_load == pytest.approx(0.5)  # It sets the width of the guardrails' ranks.
    assert plain.dispatchers[0].expect_sizes is plain.workers[0].expect_sizes is None
