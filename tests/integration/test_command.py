"""`worker --command`. `test_faithful.py` has its bodies, variables and streaming."""

import gzip
import json
import shlex
import signal
import subprocess
import sys
from random import Random

import psutil
import pytest

from tests.integration.mirrors import AS_COMMAND, gates, gone, stopped
from tests.integration.processes import Processes, until

WRAPPED = shlex.join(["sh", "-c", f"{AS_COMMAND}; exit"])
"""The mirror as a shell's child, which the worker knows nothing of."""
BY_CLOCK = "--size-is=wall", "--on-hangup=interrupt"


def serve(start, command, *flags, **options):
    return start.worker(f"--command={command}", "--http=0", *flags, **options)


@pytest.fixture(scope="module")
def shell():
    """Its program is `sh`, so each test's body is the script to run."""
    with Processes() as start:
        yield serve(start, "sh")
        assert " ERROR " not in start.all[0].log


async def test_gzip(start, job):
    body = Random(1).randbytes(1000) * 3000
    response = await job(serve(start, "gzip -9"), method="POST", data=body)
    assert gzip.decompress(response.data) == body
    assert len(response.data) < len(body) / 10


async def test_the_whole_group_is_stopped_continued_and_cancelled(start, send, tmp_path):
    worker, (large, small, waiting) = serve(start, WRAPPED, "--processes=2", *BY_CLOCK), gates(tmp_path, 3)
    preempted = send(worker, "900s", large.linger)
    group = [inner := await large.process(), inner.parent()]
    assert group[1].ppid() == worker.pid
    urgent = send(worker, "100s", small.linger)
    await small.process()
    await until(lambda: all(map(stopped, group)))

    held = send(worker, "50s", waiting.linger)
    await until(lambda: worker.status()["jobs"] == 3)
    assert len(psutil.Process(worker.pid).children()) == 3  # The two, and the reaper.
    small.open()
    waiting.open()
    assert [(await each).status for each in (urgent, held)] == [200, 200]
    await until(lambda: not any(map(stopped, group)))

    preempted.cancel()
    await until(lambda: all(map(gone, group)) and not worker.status()["jobs"])


async def test_no_stopped_group_outlives_a_killed_worker(start, send, tmp_path):
    worker, (large, small) = serve(start, WRAPPED, *BY_CLOCK), gates(tmp_path, 2)
    send(worker, "900s", large.linger)
    inner = await large.process()
    send(worker, "100s", small.linger)
    await small.process()
    await until(lambda: stopped(inner))
    family = psutil.Process(worker.pid).children(recursive=True)
    worker.signal(signal.SIGKILL)
    await until(lambda: all(map(gone, family)))


@pytest.mark.parametrize(
    ("ending", "detail"),
    [
        ("exit 3", "exited with status 3"),
        ("echo half an answer; exit 4", "exited with status 4"),
        ("kill -KILL $$", "was killed by signal 9"),
    ],
)
async def test_a_failing_exit_is_a_502_with_standard_error_in_the_log_only(shell, job, ending, detail):
    response = await job(shell, method="POST", data=rf"printf 'out of\ncheese' >&2; {ending}")
    assert (response.status, json.loads(response.data)["detail"]) == (502, f"the command {detail}")
    await until(lambda: shell.log.endswith(f"502 for 'POST /': 'the command {detail}'\n"))
    assert shell.log.splitlines()[-2].endswith(rf"sh {detail}; its standard error: 'out of\ncheese'")


async def test_endless_standard_error_neither_blocks_nor_floods_the_log(shell, job):
    before = len(shell.log)
    response = await job(shell, method="POST", data="seq 500000 >&2; echo done")
    assert response.data == b"done\n"
    assert shell.log.endswith("\\n500000'\n") and len(shell.log) - before < 2**15


async def test_a_program_need_not_read_its_input(shell, job):
    response = await job(shell, method="POST", data=b"echo early; exit\n" + b"#" * 900_000)
    assert (response.status, response.data) == (200, b"early\n")


async def test_output_from_a_programs_background_process_is_waited_for(shell, job):
    response = await job(
        shell, method="POST", data="(while kill -0 $$; do :; done; echo late) 2>/dev/null & echo early"
    )
    assert response.data == b"early\nlate\n"


async def test_what_a_program_leaves_behind_holds_no_slot_and_is_killed_at_the_timeout(start, job):
    shell = serve(start, "sh", "--timeout=2s")
    response = await job(shell, method="POST", data="sleep 1000 >/dev/null 2>&1 & echo $!")
    pid = int(response.data)
    assert (await job(shell, method="POST", data="echo next")).data == b"next\n"
    await until(lambda: f"(--timeout); still running: 'sleep' (process {pid}" in shell.log)
    await until(lambda: not psutil.pid_exists(pid) or gone(psutil.Process(pid)))


async def test_no_shell_reads_the_command_or_the_request(start, job, tmp_path):
    worker = serve(start, "echo 'two  words' $HOME * ; touch a > b", cwd=tmp_path)
    response = await job(worker, path="/$(touch)?;touch", headers={"X-Note": "`touch c`"})
    assert response.data == b"two  words $HOME * ; touch a > b\n"
    assert not any(tmp_path.iterdir())


async def test_a_clients_headers_cannot_pass_for_the_programs_settings(shell, job):
    headers = {"Proxy": "from-client", "Path": "from-client", "X-Note": "$HOME"}
    response = await job(shell, method="POST", headers=headers, data="env")
    lines = response.data.decode().splitlines()
    assert [line for line in lines if "from-client" in line] == ["HTTP_PATH=from-client"]
    assert "HTTP_X_NOTE=$HOME" in lines


async def test_a_program_that_vanishes_fails_requests_until_it_is_back(start, job, tmp_path):
    (program := tmp_path / "program").symlink_to("/bin/sh")
    worker = serve(start, program)
    program.unlink()
    response = await job(worker)
    assert (response.status, b"No such file" in response.data) == (502, True)
    program.symlink_to("/bin/sh")
    assert (await job(worker)).status == 200


@pytest.mark.parametrize(
    ("command", "cause"),
    [("no-such-program -9", "no-such-program"), ("./notes", "./notes"), ("gzip 'open", "No closing quotation")],
)
def test_a_program_that_cannot_run_stops_the_worker_with_one_line(tmp_path, command, cause):
    (tmp_path / "notes").touch()
    worker = sys.executable, "-m", "sizewise", "worker", "--listen=0", f"--command={command}"
    result = subprocess.run(worker, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    [line] = result.stderr.splitlines()
    assert result.returncode == 2
    assert line.startswith("sizewise: --command") and cause in line
