"""From the WORKLOAD flags to workloads, above all with traces that lack times or units."""

import pytest

from sizewise.errors import UsageError
from sizewise.loadgen.traces import TraceOptions
from sizewise.loadgen.workloads.cluster import Cluster
from sizewise.loadgen.workloads.options import WorkloadOptions
from sizewise.model.distributions import make_distribution

TIMED = "time,size\n0,1\n1,3\n4,1\n8,3\n"
TOKENS = TIMED.replace("size", "tokens")
UNTIMED = "size\n1\n3\n"
EXP = make_distribution("exp:mean=0.5")


@pytest.fixture
def workloads(tmp_path):
    def make(log=None, **flags):
        if log:
            (tmp_path / "log").write_text(log)
        return WorkloadOptions(trace=log and str(tmp_path / "log"), **flags).workloads(Cluster(workers=2), jobs=50)

    return make


def arrivals(workload):
    return [job.arrival for job, _ in workload.arrivals()]


def test_each_load_of_a_sweep_sets_a_rate(workloads):
    assert [each.rate for each in workloads(sizes=EXP, load=(0.5, 0.9))] == pytest.approx([2, 3.6])


def test_a_trace_keeps_its_times_unless_a_load_scales_them(workloads, capsys):
    [own], [scaled] = workloads(TIMED), workloads(TIMED, load=(0.25,))
    assert (own.load(2), arrivals(own)) == (0.5, [0, 1, 4, 8])
    assert arrivals(scaled) == [0, 2, 8, 16]
    assert not capsys.readouterr().err


def test_poisson_arrivals_take_the_traces_rate(workloads):
    [workload] = workloads(TIMED, poisson=True)
    assert (workload.trace, workload.rate, len(arrivals(workload))) == (None, 0.5, 50)


@pytest.mark.parametrize("log", [UNTIMED, "time,size\n5,1\n5,3\n"])
def test_a_trace_that_spans_no_time_falls_back_to_poisson(workloads, capsys, log):
    [workload] = workloads(log, load=(0.5,))
    assert (workload.rate, {job.size for job, _ in workload.arrivals()}) == (0.5, {1, 3})
    assert "Poisson" in capsys.readouterr().err


def test_counts_are_warned_of_until_they_have_a_unit(workloads, capsys):
    assert workloads(TOKENS, load=(0.7,))[0].load(2) == pytest.approx(0.7)
    assert "tokens, not times" in capsys.readouterr().err
    assert workloads(TOKENS, reading=TraceOptions(size_unit=0.1))[0].load(2) == pytest.approx(0.05)
    assert not capsys.readouterr().err


def test_whole_seconds_are_replayed_as_logged_with_a_warning(workloads, capsys):
    [workload] = workloads("time,size\n0,1\n0,1\n20,1\n20,1\n")
    assert arrivals(workload) == [0, 0, 20, 20]
    assert "whole seconds" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("log", "flags", "message"),
    [
        (TOKENS, {}, "tokens, not times.*--size-unit.*--load"),
        (UNTIMED, {}, "--time-column.*--load"),
        (UNTIMED, {"poisson": True}, "--load RHO or --rate"),
        (TIMED, {"sizes": EXP}, "give one of"),
        (TIMED, {"load": (1,), "rate": (1,)}, "not both"),
        ("time,size\n0,0\n1,0\n", {"load": (1,)}, "size 0"),
        ("time,size,slots\n0,1,4\n1,1,1\n", {}, "need 4 slots"),
    ],
)
def test_what_is_missing_is_named(workloads, log, flags, message):
    with pytest.raises(UsageError, match=message):
        workloads(log, **flags)
