"""The formulas against figures worked by hand or by quadrature. test_simulator.py holds the two together."""

import math

import pytest
from pytest import approx
from scipy.integrate import quad

from sizewise import simulate
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.theory import predict
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.model.distributions import make_distribution
from sizewise.worker.schedulers import SCHEDULERS

EXP = "exp:mean=1"
TWO_SIZES = "bimodal:small=1,large=3,p=0.5"
HYPEREXP = "hyperexp:p=0.8,mean1=0.5,mean2=3"
PARETO = "pareto:alpha=1.5,min=1,max=1e6"
RESET_EXAMPLE = ("2/1/exp:mean=1", "1/2/exp:mean=2")
POWERS_OF_TWO = tuple(f"1/{n}/exp:mean={1 / n}" for n in (1, 2, 4, 8))


def predicted(setup, jobs=EXP, load=0.5, noise=0.0, **shape):
    cluster = Cluster(**shape)
    source = {"job_class": jobs} if isinstance(jobs, tuple) else {"sizes": make_distribution(jobs)}
    [workload] = WorkloadOptions(**source, load=(load,), size_noise=noise).workloads(cluster)
    return predict(Setup.parse(setup), cluster, workload)


@pytest.mark.parametrize("scheduler", ["fcfs", "srpt", "psjf", "sjf", "priority-c", "nudge"])
def test_equal_sizes_are_served_in_order_of_arrival(scheduler):
    assert predicted(f"random/{scheduler}", "const:size=1").mean == approx(1.5)


@pytest.mark.parametrize(
    ("scheduler", "small", "large"),
    [
        # λ = 1/4. The small jobs make a load of 1/8 and the large ones 3/8; E[S²] = 5.
        ("fcfs", 1.25 + 1, 1.25 + 3),
        ("ps", 2, 6),
        ("sjf", 5 / 7 + 1, 10 / 7 + 3),
        ("psjf", 1 / 14 + 1, 10 / 7 + 24 / 7),
        ("priority-c:cutoffs=2", 1 / 14 + 1, 10 / 7 + 24 / 7),
        ("priority-c:c=4", 1.25 + 1, 1.25 + 3),
        ("srpt", 1 / 7 + 1, 10 / 7 + 1 + 16 / 7),
    ],
)
def test_two_sizes_on_one_worker(scheduler, small, large):
    run = predicted(f"jsq/{scheduler}", TWO_SIZES)
    assert (run.mean, run.mean_slowdown) == approx(((small + large) / 2, (small + large / 3) / 2))
    assert run.mean_service == 2
    assert run.method.endswith("exact")


@pytest.mark.parametrize("load", [0.3, 0.99])
def test_srpt_on_a_density_matches_quadrature(load):
    sizes = make_distribution(EXP)

    def response(x):
        spare = 1 - load * sizes.moment(1, x)
        wait = load * (sizes.moment(2, x) + x * x * math.exp(-x)) / (2 * spare**2)
        return math.exp(-x) * (wait + 1 / spare)  # The residence time, integrated by parts.

    assert predicted("random/srpt", load=load).mean == approx(quad(response, 0, 60)[0], rel=1e-5)


@pytest.mark.parametrize(
    "spec",
    [
        "pareto:alpha=1.1,min=1,max=1e10",
        "lognormal:mean=1ms,sigma=4",
        "weibull:shape=0.2,scale=1",
        "uniform:min=0,max=1",
        "uniform:min=1,max=1.001",
        "erlang:k=500,mean=1",
    ],
)
def test_bins_keep_the_second_moment(spec):
    sizes = make_distribution(spec)
    assert predicted("random/fcfs", spec).mean == approx(sizes.moment(2) / (2 * sizes.mean) + sizes.mean, rel=1e-5)


def test_an_infinite_slowdown_is_left_out():
    assert predicted("random/fcfs").mean_slowdown is None
    # The wait is 3/4 and E[1/S] is 2.
    assert predicted("random/fcfs", "erlang:k=2,mean=1").mean_slowdown == approx(2.5, rel=1e-3)


def test_jobs_of_size_0_wait_but_have_no_slowdown():
    run = predicted("random/fcfs", "bimodal:small=0,large=2,p=0.5")
    assert (run.mean, run.mean_slowdown) == approx((2, 1.5))


def test_random_weighs_unequal_workers_by_their_share():
    run = predicted("random/ps", workers=2, speed=(3, 1))
    assert (run.mean, run.mean_service) == approx((0.75 * 2 / 3 + 0.25 * 2, 0.5))


@pytest.mark.parametrize(
    ("setup", "shape"),
    [
        ("lwl/fcfs", {"workers": 2}),
        ("queue-fcfs/srpt", {"workers": 2}),
        ("jsq/fcfs", {"slots": 2}),
        ("random/ps", {"slots": 2, "workers": 3}),
    ],
)
def test_mm2(setup, shape):
    assert predicted(setup, load=0.8, **shape).mean == approx(1 / (1 - 0.8**2))


def test_mgk_scales_the_wait_by_the_variability():
    run = predicted("lwl/fcfs", "const:size=1", workers=2)
    assert run.mean == approx(1 + (1 / 3) / 2)
    assert run.method.endswith("approximation")


def test_sita_splits_an_atom_between_workers():
    # The first worker gets the small jobs and a third of the large: λ = 1/3, E[S²] = 3. The second is an M/D/1.
    assert predicted("sita-e/fcfs", TWO_SIZES, workers=2).mean == approx(2 / 3 * (1 + 1.5) + 1 / 3 * 4.5)


def test_sita_with_given_cutoffs_can_overload_a_worker():
    assert predicted("sita-e:cutoffs=2/ps", TWO_SIZES, workers=2).mean == approx((1 / 0.75 + 3 / 0.25) / 2)
    run = predicted("sita-e:cutoffs=2/ps", TWO_SIZES, 0.7, workers=2)
    assert (run.mean, run.method) == (None, "SITA, unstable")


def test_sita_cutoffs_are_the_published_ones():
    details = predicted("sita-e/fcfs", PARETO, workers=10).details
    assert [details[f"cutoff_{i}"] for i in (1, 5, 9)] == approx([1.2343, 3.9920, 98.224], rel=1e-3)


def test_jiq_limits():
    shape = {"workers": 500, "dispatchers": 50}
    assert predicted("jiq/ps", load=0.9, **shape).mean == approx(1 + 0.9 / (0.1 * 11))
    assert predicted("jiq:d=2/ps", load=0.6, **shape).details["empty_iqueues"] == approx(0.027, abs=5e-4)
    assert predicted("jiq:d=2/fcfs", workers=500, dispatchers=2).mean == approx(1)


def test_guardrails_bound_on_one_size():
    # Rank 0 with c = 2: the pooled wait is 1/2, and the other term is 10·g·k·2 + k.
    assert predicted("guarded-jsq:c=2/srpt", "const:size=1", workers=2, speed=(0.5,)).mean == approx(0.5 + 42)
    twice = predicted("guarded-jsq:c=2/srpt", "const:size=1", workers=2, speed=(0.5,), dispatchers=2)
    assert twice.mean == approx(0.5 + 82)
    assert twice.method.endswith("upper bound")


def test_srpt_k_bound_on_one_size():
    # In pooled time x = 1/2 and λ = 1, so the three terms are 1/2, 1 and 1.
    assert predicted("random/srpt", "const:size=1", slots=2).mean == approx(2.5)


def test_nudge_tail_gain_on_exponential_sizes():
    # θ = 1 − λ, so E[e^(θS); S ≥ 1] = e^(−λ) / λ.
    rate = 0.2
    p_large, large = math.exp(-1), math.exp(-rate) / rate
    small = 1 / rate - large
    gain = rate * ((1 - p_large) * large - rate * p_large * small - (1 - rate) * large * small)
    assert predicted("random/nudge", load=rate).details["tail_gain"] == approx(gain, rel=2e-3)


def test_nudge_depends_on_speed_only_through_the_unit_of_time():
    slow, fast = (predicted("random/nudge:cutoff=1", HYPEREXP, 0.4, speed=(speed,)) for speed in (1, 4))
    assert slow.mean == approx(2.232, rel=1e-3) and fast.mean == approx(slow.mean / 4)
    assert fast.details["tail_gain"] == approx(slow.details["tail_gain"])


@pytest.mark.parametrize("sizes", ["lognormal:mean=1,sigma=1", "weibull:shape=0.5,scale=1"])
def test_heavy_tails_have_no_tail_gain(sizes):
    assert "tail_gain" not in predicted("random/nudge", sizes).details


def test_server_filling_nears_the_pooled_queue():
    run = predicted("random/server-filling", POWERS_OF_TWO, 0.9, slots=8)
    assert run.details["heavy_traffic_mean"] == approx(0.125 / 0.1)
    assert run.mean == approx(0.9 * 1.25 + run.mean_service)


def test_filling_formulas_need_their_theorems():
    needs = ("1/2/exp:mean=1", "1/3/exp:mean=1")
    assert predicted("random/server-filling", needs, slots=6).mean is None
    assert predicted("random/divisor-filling", needs, slots=6).mean
    assert predicted("random/divisor-filling", needs, slots=8).mean is None


def test_reset_example_of_the_thesis():
    run = predicted("random/fcfs", RESET_EXAMPLE, 0.81, slots=2)
    assert run.mean == approx(10 / 9 * 1.43 / (1 - 0.81 / 0.9))
    assert (run.details["stable_below_rate"], run.details["relative_completions"]) == approx((0.9, 0.43))


def test_reset_is_exact_when_every_job_takes_all_the_slots():
    assert predicted("random/fcfs", ("1/4/exp:mean=1",), slots=4).mean == approx(2)


def test_reset_gives_no_mean_beyond_the_stability_limit():
    run = predicted("random/fcfs", RESET_EXAMPLE, 0.95, slots=2, workers=3, speed=(2,))
    assert (run.mean, run.method) == (None, "RESET, unstable")
    assert (run.details["stable_below_load"], run.details["stable_below_rate"]) == approx((0.9, 5.4))


def test_reset_gives_up_on_too_many_states():
    assert predicted("random/fcfs", POWERS_OF_TWO, slots=512).method == "no formula"


@pytest.mark.parametrize(
    ("setup", "options"),
    [
        ("jsq/ps", {"workers": 2}),
        ("guarded-random/fcfs", {"workers": 2}),
        ("guarded-lwl:c=2/priority-c:c=3", {"workers": 2}),
        ("guarded-lwl:rank=value/srpt", {"workers": 2}),
        ("jiq:threshold=2/ps", {"workers": 2}),
        ("lwl/fcfs", {"workers": 2, "speed": (2, 1)}),
        ("queue-fcfs/fcfs", {"dispatchers": 2}),
        ("random/srpt:max-wait=1", {}),
        ("random/ps:limit=2", {}),
        ("random/nudge:k=2", {}),
        ("random/srpt", {"noise": 1}),
        ("sita-e/fcfs", {"workers": 2, "noise": 1}),
    ],
)
def test_no_formula_is_stretched_beyond_its_assumptions(setup, options):
    run = predicted(setup, **options)
    assert (run.mean, run.method) == (None, "no formula")
    assert run.details["lower_bound"] > 0


def test_noise_is_harmless_where_nothing_reads_sizes():
    assert predicted("random/fcfs", noise=1, workers=2).mean == approx(2)


@pytest.mark.parametrize("scheduler", [name for name in SCHEDULERS if name != "sek"])
def test_no_scheduler_beats_the_lower_bound(scheduler):
    run = predicted(f"random/{scheduler}", TWO_SIZES, 0.9)
    assert run.details["lower_bound"] == approx(predicted("random/srpt", TWO_SIZES, 0.9).mean)
    if run.mean is not None:
        assert run.mean >= run.details["lower_bound"]
    else:  # It has no formula. On the same arrivals, nothing beats the scheduler that gives the bound.
        best, own = simulate("random/srpt", f"random/{scheduler}", workers=1, sizes=TWO_SIZES, load=0.9, jobs=1000)
        assert own.mean >= best.mean * (1 - 1e-9)
