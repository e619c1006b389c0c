"""The table, the JSON and the folder that keeps a run."""

import csv
import json

import pytest

from sizewise.errors import UsageError
from sizewise.loadgen.reports.output import Output
from sizewise.loadgen.results import Measured, Records
from sizewise.model.job import Job


def measured(setup="jsq/ps", worker="w1"):
    records = Records()
    records.add(Job(0, 0.01, 0.5, 1.0, 1, 0.01), 0.02, 0.01, worker)
    records.add(Job(1, 0.03, 0.6, 3.0, 1, 0.02), 0.06, 0.02, worker)
    records.failures.append((Job(2, 0.01, 0.7, 1.0, 1, 0.01), 0.001, 503))
    run = records.summary(setup)
    run.method, run.warnings = "live", ["mind this"]
    return Measured(run, records)


def test_json_stands_alone_and_failures_are_left_out_of_the_times(capsys):
    with Output(json=True).collecting() as results:
        results.append(measured())
    out, err = capsys.readouterr()
    [run] = json.loads(out)["runs"]
    expected = {"jobs": 3, "errors": 1, "mean": 0.04, "mean_slowdown": 2.5, "mean_value_weighted": 0.1}
    assert {key: run[key] for key in expected} == pytest.approx(expected)
    assert err == "warning: jsq/ps: mind this\n"


def test_the_table_shows_a_name_as_text(capsys):
    with Output().collecting() as results:
        results.append(measured("[bold]x[/]"))
    assert capsys.readouterr().out.splitlines()[2].split()[:5] == ["[bold]x[/]", "3", "1", "40.0", "ms"]


def test_an_interrupted_run_is_kept_and_never_overwritten(tmp_path):
    with pytest.raises(KeyboardInterrupt), Output(out=tmp_path).collecting() as results:
        results.append(measured("../a/b", worker="=1+1"))
        raise KeyboardInterrupt
    kept = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert set(kept) == {"summary.json", "report.html", "records-1-..-a-b.csv"}
    rows = csv.DictReader(kept["records-1-..-a-b.csv"].decode().splitlines())
    assert [(row["format"], row["worker"], row["status"], row["response"], row["service"]) for row in rows] == [
        ("1", "'=1+1", "200", "0.02", "0.01"),
        ("1", "'=1+1", "200", "0.06", "0.02"),
        ("1", "", "503", "0.001", ""),
    ]
    with pytest.raises(UsageError, match="already holds a run"), Output(out=tmp_path).collecting():
        pass
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == kept


def test_a_folder_that_cannot_be_written_is_refused_before_the_run(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UsageError, match="--out takes a folder"), Output(out=tmp_path / "file").collecting():
        pytest.fail("the run started")
