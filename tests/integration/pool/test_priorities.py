"""Large requests give way to small ones through the kernel's priorities, where that is safe."""

import os
from pathlib import Path

import pytest

from sizewise.runtime.machine import cpu_group
from tests.integration.mirrors import APPS, gates, pid_of
from tests.integration.processes import until

ONE_CORE = "taskset", "-c", str(min(os.sched_getaffinity(0)))
UNPRIVILEGED = ("setpriv", "--bounding-set=-sys_nice") if os.geteuid() == 0 else ()
AUTOGROUPS = (switch := Path("/proc/sys/kernel/sched_autogroup_enabled")).exists() and "1" in switch.read_text()
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="raising a priority needs a privilege")


def is_low(process):
    return {os.sched_getscheduler(each.id) for each in process.threads()} == {os.SCHED_IDLE}


async def ask_until_low(worker, send, process):
    for _ in range(500):
        await send(worker, "5ms", "/health")
        if is_low(process):
            return
    raise AssertionError("it was never lowered")


def serve(start, *prefix):
    return start.worker("--wsgi=mirror:wsgi", "--http=0", cwd=APPS, prefix=(*ONE_CORE, *prefix))


@needs_root
@pytest.mark.parametrize("spin", ["thread", "program"])
async def test_a_large_request_is_lowered_with_all_that_it_has_started_and_raised_again(
    start, send, tmp_path, spin
):
    worker, [large] = serve(start), gates(tmp_path, 1)
    answer = send(worker, "900s", f"{large.linger}&spin={spin}")
    process = await large.process()
    await ask_until_low(worker, send, process)
    large.open()
    served_by = pid_of(await answer)
    await until(lambda: os.sched_getscheduler(served_by) == os.SCHED_OTHER)


async def test_without_the_privilege_nothing_is_lowered_beside_other_programs(start, send, tmp_path):
    worker, [large] = serve(start, *UNPRIVILEGED), gates(tmp_path, 1)
    send(worker, "900s", large.spin)
    process = await large.process()
    for _ in range(20):
        await send(worker, "5ms", "/health")
    assert not is_low(process)


@pytest.mark.skipif(cpu_group() is not None or not AUTOGROUPS, reason="a session is no scheduling group here")
async def test_in_a_group_of_its_own_a_low_process_serves_only_large_requests(start, send, tmp_path):
    worker, [large] = serve(start, "setsid", *UNPRIVILEGED), gates(tmp_path, 1)
    answer = send(worker, "900s", large.spin)
    process = await large.process()
    await ask_until_low(worker, send, process)
    large.open()
    await answer
    assert process.pid not in {pid_of(await send(worker, "5ms", "/")) for _ in range(5)}
