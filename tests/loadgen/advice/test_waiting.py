"""A log written under a known setup gives back its work, its load and that setup."""

import json
from datetime import UTC, datetime

import pytest

import sizewise
from sizewise.cli import make_app
from sizewise.loadgen.advice import ranking

SIZES = "bimodal:small=20ms,large=400ms,p=0.1"


@pytest.fixture
def only_todays_setup(monkeypatch):
    """Simulating the other candidates takes most of the time, and has no bearing on how the log is read."""
    every = ranking.candidates
    monkeypatch.setattr(
        ranking, "candidates", lambda of: [each for each in every(of) if each.name in ("jsq/fcfs", of.today.setup)]
    )


@pytest.fixture
def advise(tmp_path, capsys):
    def on_log_of(setup, *flags, workers=4, slots=1, named=True, exact=True, text=False, load=0.75, jobs=3000):
        [run] = sizewise.simulate(setup, workers=workers, slots=slots, sizes=SIZES, load=load, jobs=jobs)
        lines, columns = [], (run.records[key] for key in ("arrival", "response", "work", "worker"))
        for number, (arrival, response, work, worker) in enumerate(zip(*columns, strict=True)):
            end, path = 1.75e9 + arrival + response, "/report" if work > 0.1 else f"/items/{number}"
            line = f'::1 - - [{datetime.fromtimestamp(end, UTC):%d/%b/%Y:%T %z}] "GET {path} HTTP/1.1" 200 9'
            lines.append(f"{line} {response:.3f}" + f" {end:.3f}" * exact + f" {worker}:80" * named)
        (tmp_path / "log").write_text("\n".join(lines))
        make_app()(["advise", str(tmp_path / "log"), *flags, *["--json"] * (not text)], exit_on_error=False)
        out = capsys.readouterr().out
        return out if text else json.loads(out), sum(run.records["work"]) / max(run.records["arrival"])

    return on_log_of


@pytest.mark.parametrize(
    ("setup", "shape", "model"),
    [
        ("round-robin/ps", {}, "shared"),
        ("jsq/ps", {}, "shared"),
        ("random/fcfs", {}, "queued"),
        ("jsq/fcfs", {"workers": 2, "slots": 3}, "queued"),
        ("queue-fcfs/fcfs", {"workers": 1, "slots": 4, "named": False}, "queued"),
        ("jsq/ps", {"workers": 1, "slots": 2, "named": False}, "shared"),
    ],
)
def test_the_setup_and_the_load_are_found_with_no_flag(advise, only_todays_setup, setup, shape, model):
    advice, busy = advise(setup, **shape)
    today, workers, slots = advice["today"], shape.get("workers", 4), shape.get("slots", 1)
    assert (today["setup"], today["waiting"], today["workers"], today["slots"]) == (setup, model, workers, slots)
    assert advice["load"] == pytest.approx(busy / workers / slots, rel=0.02)
    assert today["replayed_mean"] == pytest.approx(today["logged_mean"], rel=0.25)
    assert not any("disagrees" in note for note in advice["notes"])


@pytest.mark.parametrize("setup", ["round-robin/ps", "round-robin/fcfs"])
@pytest.mark.parametrize(("named", "exact"), [(False, True), (True, False), (False, False)])
def test_the_load_is_found_without_servers_or_milliseconds(advise, only_todays_setup, setup, named, exact):
    advice, busy = advise(setup, "--workers=4", named=named, exact=exact)
    assert advice["load"] == pytest.approx(busy / 4, rel=0.15)


@pytest.mark.parametrize("setup", ["jsq/fcfs", "round-robin/fcfs", "jsq/ps"])
def test_short_waits_are_found_behind_whole_seconds(advise, only_todays_setup, setup):
    advice, busy = advise(setup, workers=2, exact=False, load=0.4, jobs=700)
    assert advice["load"] == pytest.approx(busy / 2, rel=0.15)
    assert advice["today"]["replayed_mean"] == pytest.approx(advice["today"]["logged_mean"], rel=0.25)


def test_the_routes_show_who_gains_and_who_pays(advise):
    advice, _ = advise("round-robin/ps")
    report, items = advice["routes"]
    assert (report["route"], items["route"], advice["learned_sizes"]) == ("GET /report", "GET /items/*", True)
    assert report["work_share"] == pytest.approx(0.69, abs=0.05) and items["typical_size"] == pytest.approx(
        0.02, 0.1
    )
    assert items["means"][advice["preemptible"]["setup"]] < items["means"]["round-robin/ps"] / 2


def test_a_wrong_model_is_warned_of(advise, only_todays_setup):
    text = " ".join(advise("round-robin/ps", "--waiting=none", text=True)[0].split())
    assert "disagrees with the log" in text and "cannot tell CPU from waiting on I/O" in text
