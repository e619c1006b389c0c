"""Studies, and the sweeps of `simulate` and `compare`."""

import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas
import pytest

import sizewise
from sizewise.loadgen.api.studies import _points
from sizewise.loadgen.reports.table import footer
from sizewise.loadgen.studies.file import FIGURES, Study, read_study
from sizewise.loadgen.studies.output import Folder
from tests.integration.processes import until
from tests.integration.runs import run, runs

SMALL = {"sizes": "exp:mean=1", "load": 0.7, "jobs": 300, "workers": 3}
POLICY = """
from sizewise.dispatcher.policies import Policy
PLACE = {}
def pick(workers):
    return workers[PLACE]
class Mine(Policy):
    def choose(self, job, workers, now, rng):
        return pick(workers) if job.size > 1 else rng.choice(workers)
"""


class Counting(ThreadPoolExecutor):
    trials = 0

    def submit(self, *arguments):
        self.trials += 1
        return super().submit(*arguments)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes longer than these studies do."""
    monkeypatch.setattr(Folder, "write_report", lambda _: None)


def ran(*setups, **keywords):
    with Counting(2) as executor:
        sizewise.study(*setups, **SMALL | keywords, executor=executor)
    return executor.trials


def test_a_sweep_says_which_point_each_result_is_and_resumes(tmp_path):
    keywords = {**SMALL, "trials": 3, "delay": [0, "500ms"], "out": tmp_path}
    first = sizewise.simulate(dispatchers=[1, 4], **keywords)
    [kept] = json.loads((tmp_path / "4/summary.json").read_text())["runs"]
    wanted = {"dispatchers": 4, "delay": 0.5, "load": 0.7, "sizes": "exp:mean=1", "seed": 1}
    assert kept["parameters"].items() >= wanted.items() and kept["parameters"]["version"] and kept["load"] == 0.7
    assert "delay = 0.5" in (tmp_path / "4/report.html").read_text() and first[3].details["delay"] == 0.5
    again = sizewise.simulate(dispatchers=[4, 1], **keywords)
    assert [each.mean for each in again[:4]] == [each.mean for each in (*first[2:], *first[:2])]
    assert len((tmp_path / "trials.jsonl").read_text().splitlines()) == 12 and not (tmp_path / "5").exists()
    assert set(pandas.read_csv(tmp_path / "trials.csv").delay) == {0, 0.5}


def test_a_list_on_the_command_line_is_a_sweep():
    found = runs("simulate jsq/ps --workers=2,3 --dispatchers 1,4 --sizes exp:mean=1 --load 0.5 --jobs 100")
    assert [(each["details"]["dispatchers"], each["details"]["workers"]) for each in found] == [
        (1, 2),
        (1, 3),
        (4, 2),
        (4, 3),
    ]
    assert "--workers" in run("simulate --workers 2,x --sizes exp:mean=1 --load 0.5", status=2)[1]


def test_theory_and_simulation_are_separate_lines():
    keywords = {**SMALL, "load": [0.3, 0.5, 0.7]}
    figure = sizewise.figures(
        sizewise.simulate("random/ps", **keywords) + sizewise.predict("random/ps", **keywords)
    )
    lines = {each.get_label(): len(each.get_xdata()) for each in figure["mean_by_load"].axes[0].lines}
    assert lines == {"random/ps, simulated": 3, "random/ps, theory": 3}


def test_a_live_run_gives_the_load_that_arrived_and_can_delay_only_reports():
    keywords = {"task": "timer", "workers": 2, "sizes": "exp:mean=10ms", "load": 0.8, "jobs": 12, "seed": 2}
    [late] = sizewise.compare("jiq/srpt", **keywords, report_delay="1h", report_gap="1ms", timeout=60)
    [slow] = sizewise.compare("jsq/srpt", **keywords, delay="50ms")
    records = slow.records
    arrived = records["work"].sum() / records["arrival"].max() / 2
    assert slow.arrived_load == pytest.approx(arrived, rel=1e-3) and abs(arrived - 0.8) > 0.05
    assert f"Load {arrived:.2f} arrived (0.8 was asked for)" in footer([slow])
    assert min(records["response"] - records["service"]) > 0.099 and not late.errors


def test_stale_reports_delay_no_job():
    alone, fresh, stale = (
        sizewise.simulate("jsq/fcfs", **SMALL | {"jobs": 2000} | more)[0]
        for more in ({"workers": 1, "report_delay": 5}, {"dispatchers": 4}, {"dispatchers": 4, "report_delay": 5})
    )
    assert min(alone.records["response"] - alone.records["service"]) == pytest.approx(0, abs=1e-6)
    assert stale.mean > 1.2 * fresh.mean


def test_each_row_has_its_parameters_and_can_be_run_again_alone(tmp_path):
    label = "=1+1 <b>"
    [ours, base] = sizewise.study(
        sizewise.setup("jsq", "ps", label=label), **SMALL, trials=4, baseline="random/ps", out=tmp_path
    )
    table = pandas.read_csv(tmp_path / "trials.csv")
    assert table.columns[0] == "format" and {"policy", "scheduler", "version", "arrived_load", "p99"} < set(table)
    row = table.iloc[2]
    assert row["mean"] == sizewise.simulate("jsq/ps", **SMALL, seed=row.seed)[0].mean and row.setup[0] != "="
    assert ours.details["ratio"] == pytest.approx(ours.mean / base.mean) and 0 < ours.details["ratio_ci95"] < 1
    report = (tmp_path / "report.html").read_text()
    assert "<b>" not in report and "&lt;b&gt;" in report and "formula" in (tmp_path / "figure.svg").read_text()


def test_a_sweep_that_has_grown_runs_only_its_new_points(tmp_path, no_report):
    assert ran("jsq/ps", trials=2, out=tmp_path) == 2
    assert ran("jsq/ps", trials=2, out=tmp_path) == 0
    assert ran("jsq/ps", "lwl/ps", trials=3, load=[0.5, 0.7], out=tmp_path) == 10
    assert len(pandas.read_csv(tmp_path / "trials.csv")) == 12


def test_a_changed_policy_runs_again_but_one_that_has_only_moved_does_not(tmp_path, no_report):
    def mine(place, above=""):
        exec(above + POLICY.format(place), names := {"__name__": "__main__"})
        return names["Mine"]

    assert [ran(each, out=tmp_path) for each in (mine(0), mine(0, "\n\nSWEEP = 5"), mine(-1), mine(0))] == [
        1,
        0,
        1,
        0,
    ]
    assert len(pandas.read_csv(tmp_path / "trials.csv")) == 1


def test_precision_adds_trials_up_to_a_limit():
    [run_] = sizewise.study("random/ps", **SMALL, precision=0.12)
    assert run_.ci95 <= 0.12 * run_.mean and 5 < run_.parameters["trials"] < 100 and not run_.warnings
    [run_] = sizewise.study("random/ps", **SMALL, precision=0.001, max_trials=6)
    assert run_.parameters["trials"] == 6 and "precision of only" in run_.warnings[0]


async def test_a_study_that_is_killed_and_resumed_has_the_same_rows(tmp_path, no_report):
    (tmp_path / "mine.py").write_text(POLICY.format(0))
    (file := tmp_path / "study.toml").write_text(
        'format = 1\nsetups = ["mine:Mine/ps"]\nsizes = "exp:mean=1"\nload = 0.4\n'
        "workers = [2, 3]\njobs = 1500\ntrials = 20"
    )
    journal = tmp_path / "killed/trials.jsonl"
    command = sys.executable, "-m", "sizewise", "study", file, "--out", journal.parent
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        await until(lambda: journal.exists() and journal.read_text().count("\n") > 2)
        process.send_signal(signal.SIGKILL)
        assert "s left" in process.stderr.read()
    journal.write_bytes(journal.read_bytes()[:-20])  # As if it had been killed while it wrote.
    kept = journal.read_text().count("\n")
    with Counting(2) as executor:
        sizewise.study(file, out=journal.parent, executor=executor)
    sizewise.study(file, out=tmp_path / "whole")
    assert executor.trials == 40 - kept
    assert (tmp_path / "killed/trials.csv").read_text() == (tmp_path / "whole/trials.csv").read_text()


def test_the_rows_are_the_same_on_a_dask_cluster(tmp_path):
    (tmp_path / "mine.py").write_text(POLICY.format(0))
    script = (
        POLICY.format(0)
        + f"""
import sizewise
from distributed import Client, LocalCluster
from sizewise.loadgen.commands.study import study
from sizewise.loadgen.studies.output import Folder
from pathlib import Path
if __name__ == "__main__":
    Folder.write_report = lambda _: None
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        with Client(cluster) as client:
            sizewise.study(Mine, **{SMALL}, trials=3, out="dask", executor=client.get_executor())
        study(Path("elsewhere/study.toml"), out=Path("flag"), dask=cluster.scheduler_address)
    sizewise.study(Mine, **{SMALL}, trials=3, out="here")
"""
    )
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "mine.py").rename(tmp_path / "elsewhere/unseen.py")
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in SMALL.items())
    (tmp_path / "elsewhere/study.toml").write_text(f'format = 1\nsetups = ["unseen:Mine/srpt"]\ntrials = 3\n{keys}')
    (tmp_path / "script.py").write_text(script)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=100)
    dask, here, flag = (pandas.read_csv(tmp_path / name / "trials.csv") for name in ("dask", "here", "flag"))
    assert dask.equals(here) and flag["mean"].equals(here["mean"])


def test_a_live_study_is_kept_and_not_repeated(tmp_path, no_report):
    keywords = {"live": True, "task": "timer", "sizes": "const:size=1ms", "rate": 200, "jobs": 10, "out": tmp_path}
    [first], [second] = (sizewise.study("jsq/ps", **keywords) for _ in "12")
    assert first.method == "live" and first.mean == second.mean


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('setups = ["default"]', "format takes 1"),
        ("format = 2", "needs a newer Sizewise"),
        ("format = 1", "needs setups"),
        ("format = 1\nsetups = [3]", "a setup is"),
        ('format = 1\nsetups = ["default"]\nwrkers = 2', "--wrkers"),
        ('format = 1\nsetups = ["default"]\nworkers = []', "empty list"),
        ('format = 1\nprecision = "fine"', "precision"),
        ('format = 1\n[[plots]]\ny = "exit()"', "a quantity is made of"),
    ],
)
def test_a_bad_file_is_refused_before_anything_is_written(tmp_path, text, cause):
    (file := tmp_path / "study.toml").write_text(text)
    with pytest.raises(sizewise.SizewiseError, match=cause):
        sizewise.study(file, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_folder_with_other_results_is_left_alone(tmp_path):
    (tmp_path / "trials.csv").write_text("mine")
    with pytest.raises(sizewise.SizewiseError, match="already holds"):
        sizewise.study("default", **SMALL, out=tmp_path)


@pytest.mark.parametrize("file", sorted(FIGURES.glob("*.toml")), ids=lambda file: file.stem)
def test_every_reference_of_a_figure_has_a_point(file):
    study = Study.of(read_study(file))
    points = [
        {**each.parameters, "panel": each.panel, "case": each.case, "name": each.name}
        for each in _points(study, [])
    ]
    for reference in study.outline.references:
        for name in reference.values:
            assert any(each.items() >= {**reference.at, "name": name}.items() for each in points)


def test_a_figure_is_drawn_and_judged(tmp_path):
    assert "guardrails-10" in run("reproduce")[0] and "did you mean jiq-4" in run("reproduce jiq4", status=2)[1]
    known = '[[references]]\nby = "a formula"\nvalues = {{ "random/ps" = {} }}\nformula = true\n'
    (file := tmp_path / "study.toml").write_text(
        'format = 1\nsetups = ["random/ps"]\nsizes = "exp:mean=1"\nload = 0.5\njobs = 100\n'
        + known.format(2)
        + known.format(3)
    )
    said = run(f"study {file} --out {tmp_path / 'out'}")[0]
    assert (
        said.count("agrees") == said.count("DIFFERS") == 1 and "<svg" in (tmp_path / "out/figure.svg").read_text()
    )


def test_a_table_is_printed_under_an_ascii_locale(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "?95%" in run("simulate jsq/ps --sizes exp:mean=1 --load 0.5 --jobs 200")[0]
