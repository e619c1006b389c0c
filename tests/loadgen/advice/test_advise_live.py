"""What `advise` says to run does run, and what that logs can be read again."""

import json
import re
import shlex
import urllib.request

import pytest

from sizewise.loadgen.traces import TraceOptions, examine_trace
from tests.deploy.launched import Up
from tests.integration.processes import Processes
from tests.integration.runs import run, runs

CLUSTER = "--workers 2 --speed 2,1 --slots 4 --task timer"
HOURS = 7200
"""A size that the default limits would refuse."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Advice on bursts in which small jobs arrive just after wide, long ones."""
    folder = tmp_path_factory.mktemp("advice")
    burst = [(HOURS, 4)] * 4 + [(1, 1)] * 20
    rows = [f"{10_000 * n + i},{size},{slots}" for n in range(5) for i, (size, slots) in enumerate(burst)]
    (folder / "log").write_text("\n".join(["time,size,slots", *rows]))
    run(f"advise log {CLUSTER} --out .", cwd=folder)
    return folder


def advised(folder, kind):
    verdict = json.loads((folder / "summary.json").read_text())[kind]
    return verdict["setup"].split("/"), shlex.split(verdict["command"])


def serves_a_large_job(process):
    request = urllib.request.Request(process.url, headers={"Job-Size": str(HOURS), "Job-Work": "1ms"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as response:
        return response.status == 200


@pytest.mark.parametrize("source", ["command", "file"])
def test_the_cluster_that_starts_is_the_one_that_was_simulated(folder, source):
    (policy, scheduler), [_, _, *flags] = advised(folder, "preemptible")
    with Up(*(flags if source == "command" else [folder / "cluster.toml"]), "--port=0", "--admin=0") as up:
        status = up.wait_ready().status()
        assert status["policy"] == policy
        workers = sorted((each["speed"], each["slots"], each["scheduler"]) for each in status["workers"])
        assert workers == [(1, 4, scheduler), (2, 4, scheduler)]
        assert serves_a_large_job(up)


def test_the_dispatcher_for_backends_starts(folder):
    (policy, _), [_, command, *flags] = advised(folder, "not_preemptible")
    with Processes() as start:
        servers = iter(start.workers(2, "--http=0", "--task=timer", f"--max-size={HOURS}"))
        ours = [re.sub("^http://.*", lambda _: next(servers).url, flag) for flag in flags]
        dispatcher = start.spawn(command, *ours).wait_ready()
        status = dispatcher.status()
        assert (status["policy"], [each["slots"] for each in status["workers"]]) == (policy, [4, 4])
        assert policy.startswith("queue-")
        assert serves_a_large_job(dispatcher)


def test_our_access_log_and_our_records_read_as_the_jobs_that_were_sent(tmp_path):
    (tmp_path / "sent").write_text("time,size,slots,value\n0,0.01,1,5\n0.1,0.03,2,1\n0.2,0.02,1,1\n")
    with Processes() as start:
        worker = start.worker("--task=timer", "--slots=2")
        dispatcher = start.dispatcher([worker], "--access-log", tmp_path / "access")
        runs(f"load {dispatcher.url} --trace sent --size-noise 1 --out run", cwd=tmp_path)
        dispatcher.popen.terminate()
        dispatcher.popen.wait()
    [records] = tmp_path.glob("run/records-*.csv")
    measured = [json.loads(line)["work"] for line in (tmp_path / "access").read_text().splitlines()]
    expected = {
        "sizewise access log": (tmp_path / "access", measured),
        "sizewise records": (records, [0.01, 0.02, 0.03]),
    }
    for name, (path, sizes) in expected.items():
        reading = examine_trace(str(path), TraceOptions())
        trace = reading.trace
        assert (reading.format, len(reading.skipped)) == (name, 0)
        assert sorted(trace.sizes) == pytest.approx(sorted(sizes))
        assert sorted(zip(trace.slots, trace.values, strict=True)) == [(1, 1), (1, 5), (2, 1)]
