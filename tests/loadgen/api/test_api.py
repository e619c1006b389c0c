"""`sizewise.simulate` and its kin."""

import json
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sizewise
from sizewise.dispatcher.policies import Policy
from sizewise.worker.schedulers import Ranked
from tests.integration.runs import run, runs

SMALL = {"sizes": "exp:mean=3ms", "load": 0.5, "jobs": 200}
LIVE = {"task": "timer", "sizes": "const:size=1ms", "rate": 200, "jobs": 20}


def script(tmp_path, source):
    (tmp_path / "script.py").write_text(source)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize("name", ["simulate", "predict"])
def test_it_gives_what_the_command_gives(name):
    flags = {"workers": 6, "sizes": "exp:mean=3ms", "load": [0.5, 0.85], "jobs": 2e3, "seed": 9}
    said = runs(f"{name} random/ps default --workers 6 --sizes exp:mean=3ms --load 0.5,0.85 --jobs 2000 --seed 9")
    got = getattr(sizewise, name)("random/ps", "default", **flags)
    assert [each.to_dict() for each in got] == said
    assert got[0].mean == said[0]["mean"] > 0.003


def test_records_make_a_data_frame_and_survive_pickling():
    [result] = pickle.loads(pickle.dumps(sizewise.simulate(workers=2, **SMALL)))
    frame = pd.DataFrame(result.records)
    assert list(frame) == ["arrival", "size", "work", "value", "slots", "worker", "status", "response", "service"]
    assert frame.response.mean() == pytest.approx(result.mean)
    assert (len(frame), set(frame.worker)) == (200, {"worker-1", "worker-2"})
    assert pd.DataFrame(sizewise.simulate(**SMALL, records=False)[0].records).empty


@pytest.mark.parametrize("sizes", [[1, 3], np.array([1.0, 3.0]), pd.Series(pd.to_timedelta([1, 3], unit="s"))])
def test_sizes_may_be_an_array(sizes):
    [result] = sizewise.simulate(sizes=sizes, load=np.array([0.5]), jobs=100)
    assert (set(result.records["size"]), result.rate) == ({1, 3}, 0.25)


def test_a_trace_is_read_once_and_replayed(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,took\n0,1\n1,3\nbad,line\n4,1\n")
    trace = sizewise.read_trace(log, size_column=2, size_unit="1ms")
    assert trace.to_dict() == json.loads(run("trace --json --size-column 2 --size-unit 1ms", log)[0])
    assert (trace.skipped, pd.DataFrame(trace.records).values.tolist()) == (1, [[0, 0.001], [1, 0.003], [4, 0.001]])
    assert sizewise.simulate(trace=trace)[0].records["arrival"].tolist() == [0, 1, 4]


def test_warnings_are_kept_and_not_printed(tmp_path, capfd):
    (log := tmp_path / "log.csv").write_text("time,size\n0,1\nbad,line\n1,3\n")
    [result] = sizewise.simulate(trace=log, load=1.5, out=tmp_path / "out")
    assert ["skipped 1 line" in result.warnings[0], "without end" in result.warnings[1]] == [True, True]
    assert capfd.readouterr() == ("", "")
    assert (tmp_path / "out/report.html").exists()


@pytest.mark.parametrize(
    ("setup", "keywords"),
    [
        ("default", {"workers": 0}),
        ("default", {"wrkers": 2}),
        ("default", {"task": "gpu"}),
        ("default", {"sizes": "exp"}),
        ("default", {"speed": "1,2"}),
        ("default", {"rate": 3}),
        ("default", {"trials": -1}),
        ("jsq", {}),
        ("jsq:d=0/ps", {}),
    ],
)
def test_an_error_has_the_commands_message(setup, keywords):
    flags = {**SMALL, **keywords}
    with pytest.raises(sizewise.SizewiseError) as raised:
        sizewise.simulate(setup, **flags)
    _, said = run(
        f"simulate {setup}", *(word for name, value in flags.items() for word in (f"--{name}", value)), status=2
    )
    assert said == f"sizewise: {raised.value}\n"


@pytest.mark.parametrize("sizes", [[], [[1, 2]], [1, -1], [1, np.nan], ["a"], [1j], object(), {"mean": 1}])
def test_a_bad_array_is_refused(sizes):
    with pytest.raises(sizewise.SizewiseError, match="flat array"):
        sizewise.simulate(sizes=sizes, load=0.5)


@pytest.mark.parametrize("setup", [3, None, int, Policy, ("jsq",), ("jsq", Policy)])
def test_a_bad_setup_is_refused(setup):
    with pytest.raises(sizewise.SizewiseError, match=r"a setup is|not a complete subclass"):
        sizewise.simulate(setup, **SMALL)


def test_figures():
    sweep = sizewise.simulate("jsq/ps", "default", **{**SMALL, "load": [0.3, 0.6]})
    drawn = sizewise.figures(sweep)
    assert list(drawn) == ["mean_by_load", "p99_by_load", "mean", "p99", "tail", "slowdown_by_size"]
    assert list(drawn["mean_by_load"].axes[0].lines[0].get_ydata()) == [sweep[0].mean, sweep[2].mean]


async def test_own_classes_run_live_from_inside_an_event_loop(capfd):
    class ByTenant(Policy):
        def choose(self, job, workers, now, rng):
            request = job.request
            asked = request.method, request.target, request.headers.get("x-tenant")
            return workers[-1] if asked == ("PUT", "/", "b") else rng.choice(workers)

    class Oldest(Ranked):
        def rank(self, job):
            return job.arrival

    [result] = sizewise.compare((ByTenant, Oldest), workers=3, method="PUT", header="X-Tenant: b", **LIVE)
    assert (result.setup, result.errors, len(set(result.records["worker"]))) == ("ByTenant/Oldest", 0, 1)
    assert len(set(sizewise.simulate(ByTenant, workers=3, **SMALL)[0].records["worker"])) == 3
    assert capfd.readouterr() == ("", "")


def test_a_class_that_cannot_be_sent_to_other_processes():
    class Locked(Policy):
        lock = threading.Lock()

        def choose(self, job, workers, now, rng):
            return workers[0]

    assert sizewise.simulate(Locked, **{**SMALL, "jobs": 50_000}, trials=2)[0].jobs == 100_000
    with pytest.raises(sizewise.SizewiseError, match="cannot be sent"):
        sizewise.compare(Locked, **LIVE)


def test_a_script_with_no_main_guard_runs_once_and_uses_all_cores(tmp_path):
    source = f"""
import sizewise
from sizewise.dispatcher.policies import Policy
print("once")
class Nth(Policy):
    def __init__(self, n=0):
        self.n = n
    def choose(self, job, workers, now, rng):
        return workers[min(self.n, len(workers) - 1)]
[run] = sizewise.simulate("__main__:Nth:n=1/fcfs", workers=2, sizes=[1], load=0.2, jobs=50_000, trials=2)
print(run.jobs, *set(run.records["worker"]))
print(sizewise.compare("guarded-__main__:Nth:n=1,g=2/fcfs", **{LIVE})[0].errors)
"""
    assert script(tmp_path, source) == "once\n100000 worker-2\n0\n"


def test_the_front_door_and_a_worker_import_no_numpy(tmp_path):
    source = """
import sys, sizewise
print(sorted(name for name in sys.modules if name.startswith(("sizewise", "cyclopts"))))
import sizewise.worker.command
print("numpy" in sys.modules)
"""
    assert script(tmp_path, source) == "['sizewise', 'sizewise.errors']\nFalse\n"


def test_the_sweep_example(tmp_path):
    source = (Path(__file__).parents[3] / "examples/sweep.py").read_text()
    assert len(source.splitlines()) <= 30
    assert script(tmp_path, source).count("LeastSmallerWork/srpt") == 5
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
