import json
import sys

import pytest
from pytest import approx

from sizewise.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Cyclopts application invoked without tokens")


@pytest.fixture
def predict(monkeypatch, capsys):
    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["sizewise", "predict", *arguments.split()])
        try:
            main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    return run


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


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--sizes exp:mean=1 --load 0.5,1", "--load below 1"),
        ("--sizes exp:mean=1 --rate 2", "--load below 1"),
        ("--sizes const:size=0 --rate 2", "mean size"),
        ("random/ps --slots 2 --job-class 1/2/exp:mean=1 --load 0.5", "several slots"),
    ],
)
def test_bad_input_gets_one_line(predict, arguments, complaint):
    status, out, err = predict(arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert complaint in err
