"""`sizewise predict` and `sizewise simulate`, from the command line."""

import json
import sys

import pytest
from pytest import approx

from sizewise.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Cyclopts application invoked without tokens")


@pytest.fixture
def sizewise(monkeypatch, capsys):
    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["sizewise", *arguments.split()])
        try:
            main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    return run


@pytest.fixture
def predict(sizewise):
    return lambda arguments: sizewise(f"predict {arguments}")


def test_json_has_a_run_for_each_setup_and_load(predict):
    status, out, _ = predict("random/ps jsq/ps --workers 2 --sizes exp:mean=10ms --load 0.5,0.9 --json")
    runs = json.loads(out)["runs"]
    assert status == 0
    assert [run["mean"] for run in runs] == [approx(0.02), None, approx(0.1), None]
    assert all(run["p99"] is None and 0.005 < run["details"]["lower_bound"] < 0.02 for run in runs)


def test_the_table_names_each_method_and_shows_the_details(predict):
    _, out, _ = predict(
        "random/fcfs random/srpt --slots 2 --job-class 2/1/exp:mean=1 --job-class 1/2/exp:mean=2 --rate 0.81"
    )
    for text in ("15.9 s", "RESET heavy traffic, limit", "no formula", "lower bound", "stable below load 0.9"):
        assert text in out


def test_a_trace_gives_its_own_atoms_and_a_warning(predict, tmp_path):
    (tmp_path / "log.csv").write_text("time,size\n" + "".join(f"{i},{1 + i % 2 * 2}\n" for i in range(100)))
    _, out, err = predict(f"random/srpt --trace {tmp_path / 'log.csv'} --size-unit 1s --load 0.5 --json")
    assert json.loads(out)["runs"][0]["mean"] == approx(41 / 14)
    assert "assume Poisson" in err


def test_simulate_allows_overload_with_a_warning(sizewise):
    status, out, err = sizewise("simulate --sizes exp:mean=1 --load 1.5 --jobs 500 --json")
    assert (status, json.loads(out)["runs"][0]["jobs"]) == (0, 500)
    assert err.startswith("warning: at load 1.5")


FINE = "--sizes exp:mean=1 --load 0.5"
REFUSED_BY_BOTH = [
    ("random/ps --slots 2 --job-class 1/2/exp:mean=1 --load 0.5", "several slots"),
    ("--sizes pareto:alpha=0,min=1,max=2 --load 0.5", "alpha"),
    ("--sizes const:size=1e-320 --load 0.5", "mean size"),
    ("--sizes exp:mean=1 --rate 1e-320", "--rate"),
    (f"{FINE} --values const:size=1e150", "--values"),
    (f"{FINE} --speed 1e308", "--speed"),
    (f"{FINE} --workers 1000000000000", "--workers"),
]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        *((f"{name} {flags}", text) for name in ("predict", "simulate") for flags, text in REFUSED_BY_BOTH),
        ("predict --sizes exp:mean=1 --load 0.5,1", "--load below 1"),
        ("predict --sizes exp:mean=1 --rate 2", "--load below 1"),
        ("predict --sizes const:size=0 --rate 2", "mean size"),
        ("simulate --sizes exp:mean=1 --load 2 --duration 1e300", "--duration"),
        (f"simulate {FINE} --dispatchers 1000000000", "--dispatchers"),
        (f"simulate {FINE} --slots 1000000000", "--slots"),
        (f"simulate {FINE} --trials 1000000000", "--trials"),
        (f"simulate {FINE} --delay 1e308", "--delay"),
    ],
)
def test_bad_input_gets_one_line(sizewise, arguments, complaint):
    status, out, err = sizewise(arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert complaint in err
