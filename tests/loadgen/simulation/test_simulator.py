"""The simulator against the closed forms and the published figures.

The bounds are Student intervals over independent trials, wide enough that a correct simulator with another
stream of random numbers would fail one test in a thousand.
"""

from dataclasses import replace
from statistics import fmean, stdev

import pytest
from pytest import approx
from scipy.special import stdtrit

import sizewise
from sizewise.errors import SizewiseError
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.simulation import trials
from sizewise.loadgen.simulation.simulator import Simulation
from sizewise.loadgen.theory import predict
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.model.distributions import make_distribution

EXP = "exp:mean=1"
BIMODAL = "bimodal:small=1,large=5,p=0.2"
HYPEREXP = "hyperexp:p=0.8,mean1=0.5,mean2=3"
POWERS_OF_TWO = tuple(f"1/{n}/exp:mean={1 / n}" for n in (1, 2, 4, 8))
TRIALS = 12


def case(setup, sizes=EXP, load=0.5, jobs=5000, values=None, **shape):
    cluster = Cluster(**shape)
    source = {"job_class": sizes} if isinstance(sizes, tuple) else {"sizes": make_distribution(sizes)}
    options = WorkloadOptions(**source, values=values and make_distribution(values), load=(load,), jobs=jobs)
    return Setup.parse(setup), cluster, options.workloads(cluster)[0]


def simulated(case, warmup=0.1):
    return [Simulation(*case, trial).run(warmup).run for trial in range(TRIALS)]


def estimate(samples, at_most=0.1):
    """The mean and its 99.9% margin, which must be narrow enough for the test to mean something."""
    mean, margin = fmean(samples), stdtrit(TRIALS - 1, 0.9995) * stdev(samples) / TRIALS**0.5
    assert margin < at_most * abs(mean)
    return mean, margin


@pytest.mark.parametrize(
    ("setup", "sizes", "shape"),
    [
        ("random/fcfs", BIMODAL, {}),
        ("random/ps", BIMODAL, {"workers": 3, "speed": (4, 1, 1)}),
        ("random/ps", BIMODAL, {"slots": 3}),
        ("default", BIMODAL, {}),
        ("random/srpt", EXP, {"workers": 2, "speed": (3, 1)}),
        ("random/psjf", "uniform:min=1,max=9", {}),
        ("random/priority-c:c=3", EXP, {}),
        ("queue-sjf/srpt", BIMODAL, {}),
        ("lwl/fcfs", EXP, {"workers": 3}),
        ("queue-fcfs/fcfs", EXP, {"workers": 2, "slots": 2}),
        ("sita-e/fcfs", BIMODAL, {"workers": 3, "speed": (2, 1, 1)}),
        ("sita-e/srpt", EXP, {"workers": 3}),
    ],
)
def test_exact_formulas(setup, sizes, shape):
    chosen = case(setup, sizes, **shape)
    theory, runs = predict(*chosen), simulated(chosen)
    assert theory.method.endswith("exact")
    for name in ("mean", "mean_service", "mean_slowdown"):
        if expected := getattr(theory, name):
            mean, margin = estimate([getattr(run, name) for run in runs])
            assert mean == approx(expected, abs=margin), name


def test_nudge_saves_what_the_formula_says():
    # The saving is 4% of the mean, so measure it as a difference on the same arrivals.
    fcfs, nudge = (case(f"random/{scheduler}", HYPEREXP, 0.4) for scheduler in ("fcfs", "nudge:cutoff=1"))
    savings = [a.mean - b.mean for a, b in zip(simulated(fcfs), simulated(nudge), strict=True)]
    mean, margin = estimate(savings, at_most=0.2)
    assert mean == approx(predict(*fcfs).mean - predict(*nudge).mean, abs=margin)


@pytest.mark.parametrize(
    ("setup", "sizes", "shape"),
    [
        ("guarded-random/priority-c", BIMODAL, {"workers": 3, "dispatchers": 2}),
        ("random/srpt", EXP, {"slots": 4}),
        ("random/server-filling:order=srpt", POWERS_OF_TWO, {"slots": 8}),
    ],
)
def test_bounds(setup, sizes, shape):
    chosen = case(setup, sizes, 0.8, **shape)
    theory = predict(*chosen)
    assert theory.details["lower_bound"] < Simulation(*chosen).run().run.mean < theory.mean


@pytest.mark.parametrize(
    ("chosen", "name", "reference", "tolerance"),
    [
        (case("lava/ps", load=0.8, jobs=15_000, values=EXP, workers=2), "mean_value_weighted", 2.76, 0.04),
        (case("random/server-filling", POWERS_OF_TWO, slots=8), "mean", 0.598, 0.04),
        (case("random/srpt", HYPEREXP, 0.4), "mean", 1.290, 0.02),
    ],
)
def test_reference_figures(chosen, name, reference, tolerance):
    """See docs/research/papers.md for their sources."""
    mean, margin = estimate([getattr(run, name) for run in simulated(chosen)])
    assert mean == approx(reference, abs=margin + tolerance * reference)


@pytest.mark.parametrize(
    ("setups", "sizes", "load", "references"),
    [
        (("default", "jsq/srpt"), EXP, 0.9, (1.32, 1.39)),
        (("guarded-random/srpt", "random/srpt"), "pareto:alpha=1.5,min=1,max=1e6", 0.8, (44.0, 62.0)),
    ],
)
def test_reference_ratios(setups, sizes, load, references):
    """Short runs at high load are noisy, but two setups on the same arrivals err together."""
    better, worse = (simulated(case(setup, sizes, load, jobs=4000, workers=10)) for setup in setups)
    ratio, margin = estimate([a.mean / b.mean for a, b in zip(better, worse, strict=True)])
    assert ratio == approx(references[0] / references[1], abs=margin + 0.02)
    assert ratio + margin < 1


def test_jiq_reference_figure():
    # One trial, since it has 25,000 links to set up. Its batches give the interval.
    run = Simulation(*case("jiq/fcfs", load=0.6, jobs=40_000, workers=500, dispatchers=50)).run(0.2).run
    assert run.mean == approx(1.205, abs=run.ci95 + 0.04 * 1.205)


def test_one_seed_gives_one_result_whatever_the_cores(monkeypatch):
    # Enough jobs that the trials go to other processes.
    experiment = trials.Experiment(*case("random/fcfs", jobs=25_000, workers=3), trials=4)
    results = []
    for cores in (1, 2):
        monkeypatch.setattr(trials, "cores", lambda cores=cores: cores)
        results += [each.run for each in trials.simulate_all([experiment])]
    assert results[0] == results[1]
    assert results[0].jobs == 100_000


def test_a_trial_whose_process_dies_is_an_error_and_not_a_hang(monkeypatch, tmp_path):
    (tmp_path / "fatal.py").write_text(
        "import os\nfrom dispatcher.policies import Policy\nclass Fatal(Policy):\n def choose(*_): os._exit(9)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(trials, "cores", lambda: 2)
    chosen = case("fatal:Fatal/fcfs", jobs=100_000)
    with pytest.raises(SizewiseError, match="was killed"):
        list(trials.simulate_all([trials.Experiment(*chosen, trials=2)]))


def test_a_clock_too_coarse_for_the_jobs_gets_a_warning():
    coarse, fine = (Simulation(*case("default", load=load, jobs=100)).run().run for load in (1e-14, 1e-6))
    assert "rounding" in coarse.warnings[0]
    assert fine.warnings == []


def test_seeds_and_trials_differ():
    setup, cluster, workload = case("jsq/ps", jobs=200)
    runs = [Simulation(setup, cluster, replace(workload, seed=s), t).run().run for s in (1, 2) for t in (0, 1)]
    assert len({run.mean for run in runs}) == 4


def test_only_delayed_resets_are_ignored():
    chosen = case("guarded-lwl/srpt", load=0.7, jobs=2000, workers=3)
    prompt, late = (Simulation(*chosen, delay=delay).run().run for delay in (0, 0.2))
    assert prompt.details["resets_accepted"] > prompt.details["resets_ignored"] == 0
    assert late.details["resets_accepted"] > 0 and late.details["resets_ignored"] > 0
    assert prompt.jobs == late.jobs == 2000


def test_a_delay_adds_one_round_trip_where_it_changes_no_choice():
    prompt, late = (Simulation(*case("random/srpt", jobs=500), delay=delay).run().run for delay in (0, 0.25))
    assert late.mean == approx(prompt.mean + 0.5)


def test_warmup_leaves_out_the_first_arrivals():
    chosen = case("random/srpt", load=0.9, jobs=1000)
    whole, late = (Simulation(*chosen).run(warmup, keep_records=True).records for warmup in (0, 0.3))
    by_arrival = [sorted(zip(records.arrival, records.response, strict=True)) for records in (whole, late)]
    assert by_arrival[1] == by_arrival[0][300:]


def test_each_worker_serves_at_its_own_speed():
    records = Simulation(*case("jsq/fcfs", "const:size=1", jobs=500, workers=2, speed=(4, 1))).run(0, True).records
    assert set(zip(records.worker, records.service, strict=True)) == {("worker-1", 0.25), ("worker-2", 1.0)}
    assert min(records.response) == approx(0.25)


def test_the_pool_is_slower_than_ideal_preemption_and_far_better_than_none():
    workload = {"sizes": "bimodal:small=5ms,large=200ms,p=0.05", "load": 0.7, "jobs": 3000, "slots": 2}
    ideal, none = sizewise.simulate("default", "jsq/fcfs", **workload)
    [pool] = sizewise.simulate("default", task="pool", **workload)
    assert pool.jobs == 3000 and ideal.mean < pool.mean < none.mean / 1.5


@pytest.mark.parametrize("delay", [0, 0.01])
def test_the_jobs_of_workers_that_die_are_retried(delay):
    [run] = sizewise.simulate(sizes="exp:mean=1", workers=4, load=0.4, jobs=2000, fail="2/100s", delay=delay)
    late = run.records["worker"][run.records["arrival"] > 100]
    assert (run.jobs, run.errors, set(late)) == (2000, 0, {"worker-3", "worker-4"})


@pytest.mark.parametrize("task", ["timer", "pool"])
def test_clients_leave_when_their_patience_ends(task):
    [run] = sizewise.simulate(sizes="exp:mean=0.1", load=1.5, jobs=500, patience=1, task=task)
    assert 20 < run.errors < run.jobs == 500 and max(run.records["response"]) <= 1 + 1e-9
