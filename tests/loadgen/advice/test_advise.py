"""`sizewise advise`: what it simulates, what it chooses and what it says."""

import json
import re
import shlex
from array import array
from dataclasses import replace
from random import Random

import pytest

from sizewise.cli import make_app
from sizewise.errors import UsageError
from sizewise.loadgen.advice.ranking import Entry, Ranking
from sizewise.loadgen.results import Measured, Run
from sizewise.loadgen.setups import Setup
from sizewise.loadgen.traces import Trace
from tests.browser import PHONE, browser_page


def log(header="time,size", jobs=1000, size=lambda rng: rng.lognormvariate(-4, 1.5), extra=lambda rng: ""):
    """25 jobs a second, of about 56 ms unless `size` says otherwise: load 0.7 for two workers."""
    rng, now = Random(1), 0.0
    rows = [f"{(now := now + rng.expovariate(25))},{size(rng)}{extra(rng)}" for _ in range(jobs)]
    return "\n".join([header, *rows])


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def sizewise(command):
        make_app()(shlex.split(command), exit_on_error=False)
        return capsys.readouterr().out

    return sizewise


@pytest.fixture
def advise(run, tmp_path):
    def on(content, flags="--workers 2", text=False):
        (tmp_path / "log").write_text(content)
        return run(f"advise log {flags}") if text else json.loads(run(f"advise log --json {flags}"))

    return on


def by_setup(runs):
    return {run["setup"]: run for run in runs}


def test_the_figures_are_the_simulators_and_the_gain_follows_from_them(advise, run):
    advice = advise(log())
    setups = " ".join(by_setup(advice["runs"]))
    for runs, noise in (("runs", 0.5), ("exact_runs", 0)):
        simulated = json.loads(run(f"simulate {setups} --trace log --workers 2 --size-noise {noise} --json"))
        assert advice[runs] == [each | {"parameters": {}} for each in simulated["runs"]]
    runs = by_setup(advice["runs"])
    assert runs.keys() >= {"jsq/ps", "jsq/fcfs", "round-robin/ps", "round-robin/fcfs"}
    for kind, baseline in (("preemptible", "jsq/ps"), ("not_preemptible", "jsq/fcfs")):
        verdict = advice[kind]
        assert (verdict["baseline"], verdict["small_gain"]) == (baseline, False)
        assert verdict["gain"] == pytest.approx(1 - runs[verdict["setup"]]["mean"] / runs[baseline]["mean"])
    assert advice["not_preemptible"]["setup"].startswith("queue-")
    assert advice["notes"] == []


@pytest.mark.parametrize(
    ("goal", "figure"), [("p99", "p99"), ("slowdown", "mean_slowdown"), ("value", "mean_value_weighted")]
)
def test_each_goal_orders_the_runs(advise, goal, figure):
    valued = log("time,size,value", jobs=300, extra=lambda rng: f",{rng.choice([1, 1, 1, 100])}")
    runs = advise(valued, f"--load 0.9 --rank-by {goal}")["runs"]
    assert [run[figure] for run in runs] == sorted(run[figure] for run in runs)
    assert runs[0]["setup"].endswith("wsrpt") == (goal == "value")


def ranking(means):
    results = {name: Measured(Run(setup=name, mean=mean)) for name, mean in means.items()}
    return Ranking("mean", 0, [Entry(Setup.parse(name), each, each) for name, each in results.items()])


@pytest.mark.parametrize(
    ("means", "preemptible", "not_preemptible"),
    [
        ((10, 20, 5, 8), ("default", "jsq/ps", 0.5), ("queue-sjf/fcfs", "jsq/fcfs", 0.6)),
        ((20, 10, 5, 4), ("queue-sjf/fcfs", "jsq/fcfs", 0.6), ("queue-sjf/fcfs", "jsq/fcfs", 0.6)),
        ((10, 10, 5, 4.95), ("default", "jsq/ps", 0.5), ("queue-sjf/fcfs", "jsq/fcfs", 0.505)),
        ((10, 20, 9.9, 30), ("jsq/ps", "jsq/ps", 0), ("jsq/fcfs", "jsq/fcfs", 0)),
        ((0, 0, 0, 0), ("jsq/ps", "jsq/ps", 0), ("jsq/fcfs", "jsq/fcfs", 0)),
    ],
)
def test_the_choice_is_the_first_that_ties_with_the_best(means, preemptible, not_preemptible):
    ranked = ranking(dict(zip(("jsq/ps", "jsq/fcfs", "default", "queue-sjf/fcfs"), means, strict=True)))
    for verdict, expected in ((ranked.verdict(True), preemptible), (ranked.verdict(False), not_preemptible)):
        assert (verdict.choice.setup.name, verdict.baseline.setup.name, verdict.gain) == pytest.approx(expected)


def test_the_text_shows_what_the_largest_jobs_pay_and_ends_with_a_command(advise):
    text = advise(log(), "--load 0.9", text=True)
    assert re.search("largest 1% of jobs pay (little )?for it", text)
    assert "gain is" not in text
    assert text.splitlines()[-1].strip() == advise(log(), "--load 0.9")["preemptible"]["command"]


@pytest.mark.parametrize("load", [0.01, 0.9])
def test_it_says_if_the_advised_scheduler_has_no_shares(advise, load):
    text = advise(log(), f"--load {load}", text=True)
    assert ("no guaranteed share" in text) == (load == 0.01) == ("--scheduler srpt" not in text)


@pytest.mark.parametrize(("load", "words"), [(0.01, "too small to be worth"), (0.15, "The gain is small")])
def test_a_small_gain_is_called_small(advise, load, words):
    assert words in advise(log(), f"--load {load}", text=True).partition("can be preempted")[2]


NOTES = {
    "counts": (log("time,tokens", jobs=50), "", 0.7, ["tokens, not times", "0.7 is assumed"]),
    "counts at a load": (log("time,bytes", jobs=50), "--load 0.4", 0.4, ["bytes, not times"]),
    "no times": ("size\n1\n3\n", "--jobs 50", 0.7, ["Poisson", "0.7 is assumed"]),
    "one job": ("time,size\n5,1\n", "--jobs 1", 0.7, ["Poisson", "0.7 is assumed"]),
    "overload": ("time,size\n0,3\n2,3\n", "", 3, ["faster than it can be done.*--workers 5"]),
    "idle": ("time,size\n0,1\n200,1\n", "", 0.01, ["nearly idle"]),
    "skipped": ("time,size\n0,1\n1,?\n4,1\n", "", 0.5, ["skipped 1 line, first line 3"]),
    "a part": ("time,size\n" + "".join(f"{2 * i},1\n" for i in range(900)), "--jobs 101", 0.505, ["900 jobs, 101"]),
    "whole seconds": ("time,size\n0,1\n0,1\n20,1\n20,1\n", "--load 0.5", 0.5, ["spread over it"]),
}


@pytest.mark.parametrize("case", NOTES)
def test_whatever_is_assumed_or_doubtful_gets_a_note(advise, case):
    content, flags, load, expected = NOTES[case]
    advice = advise(content, flags)
    assert advice["load"] == pytest.approx(load)
    for note, pattern in zip(advice["notes"], [*expected, "may be luck"], strict=True):
        assert re.search(pattern, note)


def test_jobs_with_slots_get_workers_and_schedulers_that_fit_them(advise):
    wide = log("time,size,slots", jobs=300, extra=lambda rng: f",{rng.choice([1, 2, 8])}")
    advice = advise(wide, "--load 0.8")
    assert "least-delay/server-filling:order=srpt" in by_setup(advice["runs"])
    assert "jsq/ps" not in by_setup(advice["runs"])
    assert "--slots 8" in advice["preemptible"]["command"]
    assert "--backend-slots 8" in advice["not_preemptible"]["command"]


def test_values_survive_poisson_arrivals(advise):
    [run, *_] = advise("size,value\n1,10\n2,10\n", "--jobs 50")["runs"]
    assert run["mean_value_weighted"] == pytest.approx(10 * run["mean"])


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("time,size\n0,0\n1,0\n", "", "size 0"),
        ("time,size\n0,1\n1,1\n", "--rank-by value", "--value-column"),
        ("time,size,slots\n0,1,4\n1,1,1\n", "--slots 2", "need 4 slots"),
        ("time,size\n0,1\n1,1\n", "--workers 1000000000000", "--workers must be"),
    ],
)
def test_what_cannot_be_advised_on_is_refused(advise, content, flags, message):
    with pytest.raises(UsageError, match=message):
        advise(content, flags)


@pytest.mark.parametrize("name", ["cluster.toml", "summary.json", "report.html"])
def test_out_overwrites_nothing(advise, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(UsageError, match="already holds"):
        advise(log(jobs=10), "--out .")
    assert (tmp_path / name).read_text() == "mine"


def test_out_keeps_a_report_and_the_json(advise, tmp_path):
    text = advise(log() + "\n1,<b>x</b>", "--workers 2 --out 'my advice'", text=True)
    assert shlex.split(text.splitlines()[-1]) == ["sizewise", "up", "my advice/cluster.toml"]
    advice = json.loads((tmp_path / "my advice/summary.json").read_text())
    with browser_page(PHONE) as page:
        page.goto((tmp_path / "my advice/report.html").as_uri())
        commands = [advice[kind]["command"] for kind in ("not_preemptible", "preemptible")]
        assert page.locator("pre").all_inner_texts() == commands
        assert "<b>x</b>" in page.locator("li").inner_text()
        assert page.locator("tbody tr").count() == len(advice["runs"])
        assert page.locator("figure svg").count() == 4


def test_stretches_come_from_all_through_a_trace_and_keep_their_gaps():
    numbers = range(100)
    whole = Trace(sizes=array("d", numbers), times=array("d", (n * n for n in numbers)), slots=array("q", numbers))
    part = whole.stretches(4, 2)
    assert list(part.sizes) == list(part.slots) == [24, 25, 74, 75]
    assert list(part.times) == [0, 49, 49 + 147, 49 + 147 + 149]
    assert whole.stretches(100, 2) is whole
    assert replace(whole, times=None).stretches(99, 8).times is None


def test_spreading_keeps_each_job_in_its_second():
    logged = Trace(sizes=array("d", range(60)), times=array("d", (n // 3 for n in range(60))))
    spread = logged.spread_out(seed=1)
    assert (logged.coarse, spread.coarse, spread.sizes) == (True, False, logged.sizes)
    assert list(spread.times) == sorted(set(spread.times)) == pytest.approx(logged.times, abs=1)
