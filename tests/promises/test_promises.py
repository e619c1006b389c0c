"""The two promises: programs written against a release keep working, and the files that it wrote still open.

Each folder here holds what the release at that commit wrote, and its surface. Add a folder; never edit one.
"""

import csv
import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

import sizewise
from sizewise.cli import make_app
from sizewise.config.backends import BackendSettings
from sizewise.config.clusterfile import read_cluster_file
from sizewise.dispatcher.policies import POLICIES
from sizewise.worker.schedulers import SCHEDULERS
from tests.integration.processes import until
from tests.integration.runs import run, runs

PYTHON = {
    "dispatcher.policies:Policy.choose": "self job workers now rng",
    "dispatcher.policies:Policy.sent": "self job worker",
    "dispatcher.policies:Policy.finished": "self job worker work",
    "dispatcher.policies:least": "workers costs rng",
    "dispatcher.policies:WorkerView": "name speed slots",
    "dispatcher.policies:WorkerView.work": "self now",
    "dispatcher.policies:WorkerView.remaining": "self now",
    "dispatcher.policies:WorkerView.jobs": None,
    "dispatcher.policies:WorkerView.value": None,
    "dispatcher.policies:Job": "id size arrival value slots work age",
    "worker.schedulers:Job": "id size arrival value slots work age",
    "worker.schedulers:Ranked.rank": "self job",
    "worker.schedulers:Ranked.preemptive": None,
    "loadgen.request:job_headers": "job",
    "sizewise:simulate": "setups",
    "sizewise:predict": "setups",
    "sizewise:compare": "setups",
    "sizewise:read_trace": "file",
    "sizewise:figures": "runs",
    "sizewise:Run.records": None,
    "sizewise:Trace.records": None,
    "sizewise:SizewiseError": None,
}
"""Each name, with the arguments that it begins with."""


@pytest.fixture(
    params=[each.parent for each in Path(__file__).parent.glob("*/surface.json")], ids=lambda at: at.name
)
def release(request):
    return request.param


@pytest.fixture
def surface(release):
    return json.loads((release / "surface.json").read_text())


@pytest.mark.parametrize("name", PYTHON)
def test_python_names(name):
    found = resolve_name(name)
    if arguments := (PYTHON[name] or "").split():
        assert list(inspect.signature(found).parameters)[: len(arguments)] == arguments


def test_locusts_names():
    """In a process of their own, since Locust patches the one that imports it."""
    assert Path(run("", module="loadgen.locustpath")[0].strip()).exists()
    assert "request(self, url" in run("loadgen.locustuser.OpenLoopUser.request", module="pydoc")[0]


@pytest.mark.parametrize("name", [each for each in PYTHON if not each.startswith("sizewise")])
def test_a_short_name_and_the_full_one_are_the_same_object(name):
    assert resolve_name(name) is resolve_name(f"sizewise.{name}")


def test_a_policy_and_a_scheduler_written_for_the_release_still_run(release, tmp_path):
    setups = "own_policy:FewestRivals/srpt", "guarded-own_policy:FewestRivals:factor=4/own_policy:EarliestDeadline"
    (tmp_path / "own_policy.py").write_text((release / "own_policy.py.txt").read_text())
    found = runs("simulate --workers 3 --sizes exp:mean=2ms --load 0.8 --jobs 300", *setups, cwd=tmp_path)
    assert [(each["jobs"], each["errors"]) for each in found] == [(300, 0)] * 2


def test_a_fleet_of_0_2_opens():
    file = read_cluster_file(Path(__file__).parent / "1e85d8b/fleet.toml")
    backends = map(BackendSettings.parse, file.dispatchers.given["backend"])
    assert [(each.slots, each.speed, each.models) for each in backends] == [
        (8, 2, ("large", "small")),
        (4, 1, ("small",)),
    ]


def test_commands_flags_and_specs(surface):
    for command, flags in surface["flags"].items():
        taken = {name for each in make_app()[command].assemble_argument_collection() for name in each.names}
        assert set(flags.split()) <= taken, command
    assert set(surface["policies"].split()) <= set(POLICIES)
    assert set(surface["schedulers"].split()) <= set(SCHEDULERS)


async def test_metrics_status_and_the_access_log(surface, release, start, job, tmp_path):
    worker = start.worker("--task=timer")
    dispatcher = start.dispatcher([worker], f"--access-log={tmp_path / 'log'}")
    assert {"Job-Worker", "Server-Timing"} <= set((await job(dispatcher, "1ms")).headers)
    for kind, process in ("dispatcher", dispatcher), ("worker", worker):
        assert set(surface[kind]["metrics"]) <= set(re.findall(r"# TYPE (.*)", process.get("/metrics")))
        assert set(surface[kind]["status"].split()) <= set(process.status())
    then = json.loads((release / "access.log").read_text().splitlines()[0])
    assert set(then) <= set(json.loads(await until((tmp_path / "log").read_text)))


def test_a_cluster_file_opens(release):
    file = read_cluster_file(release / "cluster.toml")
    assert file.dispatchers.given == {"timeout": 30}
    assert [(each.count, each.given.get("speed"), each.given.get("slots")) for each in file.workers] == [
        (2, 2, None),
        (4, 0.5, None),
        (1, None, 4),
    ]
    assert "is valid" in run("check", release / "cluster.toml")[0]


def test_an_access_log_and_records_open_whole(release):
    logged = [json.loads(line)["work"] for line in (release / "access.log").read_text().splitlines()]
    assert sizewise.read_trace(release / "access.log").records["size"].tolist() == logged
    rows = sorted(csv.DictReader((release / "records.csv").open()), key=lambda row: float(row["arrival"]))
    assert sizewise.read_trace(release / "records.csv").records["size"].tolist() == [float(r["work"]) for r in rows]


def test_the_same_command_writes_the_same_summary_and_records(release, tmp_path):
    run("simulate jsq/ps --workers 2 --sizes exp:mean=3ms --load 0.8 --jobs 12 --out", tmp_path)
    then, now = (json.loads((folder / "summary.json").read_text()) for folder in (release, tmp_path))
    assert now["format"] == then["format"]
    for key, figure in then["runs"][0].items():
        assert now["runs"][0][key] == (pytest.approx(figure) if isinstance(figure, float) else figure)
    old, new = (list(csv.DictReader(at.open())) for at in (release / "records.csv", *tmp_path.glob("records-*")))
    assert [{key: row[key] for key in old[0]} for row in new] == old
