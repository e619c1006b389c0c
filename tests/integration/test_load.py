"""`sizewise load`, against real workers and dispatchers."""

import csv
import json
import os
import pty
import signal
import sys

import pytest

from sizewise.cli import main
from tests.integration.processes import free_port, until
from tests.integration.runs import outcome, run, running, runs


def test_a_sweep_over_two_dispatchers_is_kept_job_by_job(start, tmp_path):
    workers = start.workers(2, "--task", "timer")
    urls = [start.dispatcher(workers, "--policy", "random").url for _ in range(2)]
    flags = "--workers 2 --sizes const:size=2ms --load 0.2,0.5 --jobs 60 --name mine --out"
    results = runs(f"load {' '.join(urls)} {flags}", tmp_path)
    assert [(each["setup"], each["jobs"], each["errors"], each["task"]) for each in results] == [
        ("mine", 60, 0, "timer")
    ] * 2
    assert [each["rate"] for each in results] == pytest.approx([200, 500])
    assert results[0]["mean"] > results[0]["mean_service"] == pytest.approx(0.002)
    rows = list(csv.DictReader((tmp_path / "records-2-mine.csv").read_text().splitlines()))
    assert len(rows) == 60 and {row["worker"] for row in rows} == {each.address for each in workers}


def test_flags_come_from_variables_and_wide_jobs_need_no_cluster_flags(start):
    worker = start.worker("--http", 0, "--task", "timer", "--slots", 4, "--scheduler", "server-filling")
    env = {"SIZEWISE_RATE": "200", "SIZEWISE_JOBS": "10", "SIZEWISE_HEADER": "Job-Value: not a number"}
    [result] = runs(f"load {worker.url} --job-class 1/4/const:size=1ms", env=env)
    assert (result["jobs"], result["errors"], result["rate"], result["load"]) == (10, 10, 200, None)
    assert "10 × status 400" in result["warnings"][0] and "Job-Value" in result["warnings"][0]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_an_interrupted_run_keeps_what_it_measured(start, tmp_path, number):
    log, out = tmp_path / "access.log", tmp_path / "out"
    dispatcher = start.dispatcher([start.worker("--task", "timer")], "--access-log", log)
    with running(f"load {dispatcher.url} --sizes const:size=1ms --rate 50 --duration 100s --out", out) as process:
        await until(lambda: log.read_text().count("\n") >= 20)
        process.send_signal(number)
        table, warnings = outcome(process, 130)
    [kept] = json.loads((out / "summary.json").read_text())["runs"]
    assert 0 < kept["jobs"] < 5000 and kept["errors"] == 0
    assert dispatcher.url in table and "interrupted after" in warnings
    assert len(next(out.glob("records-*.csv")).read_text().splitlines()) == kept["jobs"] + 1


def test_a_terminal_gets_a_progress_bar(start):
    worker = start.worker("--http", 0, "--task", "timer")
    screen, terminal = pty.openpty()
    line = f"load {worker.url} --sizes const:size=1ms --rate 100 --jobs 4 --name bar --json"
    out, _ = run(line, stderr=terminal, env={"TERM": "xterm"})
    assert b"25%" in os.read(screen, 2**16) and json.loads(out)["runs"][0]["jobs"] == 4
    os.close(screen)
    os.close(terminal)


def test_a_server_that_is_not_there_is_one_line():
    url = f"http://127.0.0.1:{free_port()}"
    told = run(f"load {url} --sizes exp:mean=1ms --rate 10", status=1)
    assert told == ("", f"sizewise: {url} does not answer: cannot connect: Connection refused\n")


@pytest.mark.filterwarnings("ignore:Cyclopts application invoked without tokens")
@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("load --rate 1", "URL"),
        ("load ftp://127.0.0.1 --rate 1", "not a URL"),
        ("load URL", "--rate"),
        ("load URL --rate 1 --timeout 0", "--timeout"),
        ("load URL --rate 1 --method G/T", "--method"),
        ("load URL --rate 1 --header nothing", "--header"),
        ("load URL --rate 1 --body no-such-file", "--body"),
        ("load URL --load 0.5 --workers 1000000000000", "--workers"),
        ("load URL --rate 1e12", "--duration"),
        ("compare nope/ps --load 0.5", "choose from"),
        ("compare default --load 0.5 --workers 1000000000000", "memory"),
    ],
)
def test_bad_usage_exits_2_with_one_line(monkeypatch, capsys, line, named):
    words = line.replace("URL", f"127.0.0.1:{free_port()}").split()
    monkeypatch.setattr(sys, "argv", ["sizewise", *words, "--sizes", "exp:mean=1ms"])
    with pytest.raises(SystemExit, match="2"):
        main()
    [said] = capsys.readouterr().err.splitlines()
    assert named in said
