"""The user's code is scheduled by its CPU time, with no flag."""

import asyncio
import json
import signal

import psutil
import pytest

from tests.integration.mirrors import APPS, AS_COMMAND, family, gates, gone, pid_of, stopped
from tests.integration.processes import until

KINDS = {"wsgi": "--wsgi=mirror:wsgi", "command": f"--command={AS_COMMAND}"}


@pytest.fixture(params=KINDS)
def serve(request, start):
    return lambda *flags: start.worker(KINDS[request.param], "--http=0", *flags, cwd=APPS)


def wsgi(start, *flags):
    return start.worker(KINDS["wsgi"], "--http=0", *flags, cwd=APPS)


def states(worker):
    pool = worker.status()["pool"]
    return pool["running"], pool["asleep"], pool["stopped"]


async def test_a_sleeper_gives_up_its_slot_and_takes_it_again(serve, send, tmp_path):
    worker, (small, large) = serve(), gates(tmp_path, 2)
    sent = [send(worker, "100s", small.spin)]
    first = await small.process()
    small.rest()
    sent.append(send(worker, "900s", large.spin))
    second = await large.process()
    await until(lambda: states(worker) == (1, 1, 0) and not stopped(first) and not stopped(second))
    small.rest(False)
    await until(lambda: stopped(second) and not stopped(first))
    small.open()
    large.open()
    assert [pid_of(await each) for each in sent] == [first.pid, second.pid]


async def test_many_sleep_at_once_on_one_slot(serve, send, tmp_path):
    worker, all_gates = serve(), gates(tmp_path, 12)
    sent = [send(worker, None, gate.linger) for gate in all_gates]
    assert len({(await gate.process()).pid for gate in all_gates}) == 12
    for gate in all_gates:
        gate.open()
    assert {each.status for each in await asyncio.gather(*sent)} == {200}


@pytest.mark.parametrize("spin", ["thread", "program", "session"])
async def test_a_requests_threads_and_programs_are_its_own(start, send, tmp_path, spin):
    worker, (large, small) = wsgi(start), gates(tmp_path, 2)
    dispatcher = start.dispatcher([worker], f"--access-log={tmp_path / 'log'}")
    preempted = send(dispatcher, "900s", f"{large.linger}&spin={spin}")
    process = await large.process()
    await until(lambda: sum(process.cpu_times()[:2]) > 0.25)
    send(dispatcher, "100s", small.spin)
    await until(lambda: stopped(process))
    large.open()
    await preempted  # In its turns out of rank.
    assert json.loads(await until((tmp_path / "log").read_text))["work"] > 0.2


@pytest.mark.parametrize(("flags", "counted"), [((), False), (("--size-is=wall",), True)])
async def test_a_size_is_cpu_time_unless_it_is_by_the_clock(serve, start, job, tmp_path, flags, counted):
    dispatcher = start.dispatcher([serve(*flags)], f"--access-log={tmp_path / 'log'}")
    for path in ("/sleep?seconds=0.5", "/burn?seconds=0.1"):
        await job(dispatcher, path=path)
    await until(lambda: len((tmp_path / "log").read_text().splitlines()) == 2)
    slept, burnt = (json.loads(line)["work"] for line in (tmp_path / "log").read_text().splitlines())
    assert (slept >= 0.5) == counted and burnt >= 0.1


async def test_a_stopped_request_gets_to_release_a_lock_whatever_else_runs(start, send, tmp_path):
    worker, (holder, hog, waiter) = wsgi(start), gates(tmp_path, 3)
    lock = f"&lock={tmp_path / 'lock'}"
    send(worker, "3000s", holder.spin + lock)
    process = await holder.process()
    hogging = send(worker, "900s", hog.spin)
    await until(lambda: stopped(process))
    holder.open()
    waiter.open()
    assert (await send(worker, "1ms", waiter.linger + lock)).status == 200
    assert not hogging.done()


@pytest.mark.parametrize("spin", ["", "&spin=1"])
@pytest.mark.parametrize("size", [None, "900s"])
async def test_a_health_check_gets_through_whatever_is_running(start, send, tmp_path, spin, size):
    worker, crowd = wsgi(start, "--processes=4"), gates(tmp_path, 10)
    for gate in crowd:
        send(worker, size, gate.linger + spin)
    await until(lambda: sum(gate.reached for gate in crowd) == (1 if spin and size else 3))
    for _ in range(3):
        assert (await send(worker, None, "/health")).status == 200
    assert worker.status()["pool"]["processes"] <= 4


async def test_a_trifle_stops_no_other_until_it_proves_larger(start, send, tmp_path):
    worker, (large, liar) = wsgi(start), gates(tmp_path, 2)
    send(worker, "900s", large.spin)
    process = await large.process()
    before = process.num_ctx_switches().voluntary  # It never sleeps, so each of these is a stop.
    for _ in range(200):
        await send(worker, "1ms", "/health")
    assert process.num_ctx_switches().voluntary - before < 50
    send(worker, "1ms", liar.spin)
    await until(lambda: stopped(process))


async def test_like_requests_are_served_in_order_by_few_processes(start, send):
    worker = wsgi(start)
    sent = [send(worker, f"{12 - n % 4}ms", "/burn?seconds=0.012") for n in range(40)]
    assert len({pid_of(each) for each in await asyncio.gather(*sent)}) <= 4


async def test_ps_shares_the_slot_in_turns(start, send, tmp_path):
    worker, three = wsgi(start, "--scheduler=ps"), gates(tmp_path, 3)
    for gate in three:
        send(worker, None, gate.spin)
    for process in [await gate.process() for gate in three]:
        await until(lambda process=process: stopped(process))
        await until(lambda process=process: not stopped(process))


@pytest.mark.parametrize(
    "scheduler", ["fcfs", "boost", "fb", "gittins", "nudge", "srpt:max-wait=20ms", "server-filling"]
)
async def test_every_kind_of_scheduler_serves_sleepers_and_burners(start, send, scheduler):
    worker = wsgi(start, f"--scheduler={scheduler}", "--slots=2", "--processes=5")
    paths = "/sleep?seconds=0.03", "/burn?seconds=0.02", "/"
    sent = [send(worker, f"{n % 7 + 1}ms", paths[n % 3]) for n in range(30)]
    assert {each.status for each in await asyncio.gather(*sent)} == {200}
    await until(lambda: worker.status()["jobs"] == 0)


@pytest.mark.parametrize("victim", ["template", "running", "stopped", "reaper", "worker"])
async def test_a_kill_leaves_no_process_stopped_or_behind(start, send, tmp_path, victim):
    worker, (large, small) = wsgi(start), gates(tmp_path, 2)
    sent = {"stopped": send(worker, "900s", f"{large.linger}&spin=session")}
    program = await large.process()
    sent["running"] = send(worker, "100s", small.spin)
    processes = {"running": await small.process(), "stopped": program.parent()}
    processes["template"] = processes["running"].parent()
    [processes["reaper"]] = [each for each in family(worker) if each.cmdline()[-1].endswith("reaper.py")]
    await until(lambda: stopped(program))
    everyone = family(worker)
    processes.get(victim, worker.popen).kill()
    large.open()
    small.open()
    if victim != "worker":
        assert {name: (await each).status for name, each in sent.items()} == {
            name: 502 if name == victim else 200 for name in sent
        }
        more = [send(worker, None, "/sleep?seconds=0.2") for _ in range(5)]
        assert {each.status for each in await asyncio.gather(*more)} == {200}
        everyone += family(worker)
        worker.signal(signal.SIGKILL)
    await until(lambda: all(map(gone, everyone)))
    assert "Traceback" not in worker.log


WAITS = """
import os, select, socket, struct, time
from concurrent.futures import ThreadPoolExecutor
def app(environ, start_response):
    if environ["PATH_INFO"] == "/waits":
        ours, theirs = socket.socketpair()
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 60, 0))
        (epoll := select.epoll()).register(ours, select.EPOLLIN)
        def sleep():
            while not os.path.exists("gate"):
                time.sleep(0.05)
        with ThreadPoolExecutor(4) as threads:
            calls = (epoll.poll,), (select.select, [ours], [], []), (ours.recv, 1, socket.MSG_PEEK), (sleep,)
            waits = [threads.submit(*each) for each in calls]
            open(f"{os.getpid()}.pid", "w").close()
            while not os.path.exists("gate"):
                pass
            theirs.send(b"x")
            assert [bool(each.result()) for each in waits] == [True, True, True, False]
    while not os.path.exists("gate"):
        pass
    start_response("200 OK", [])
    return [b"ok"]
"""


async def test_a_pause_does_not_fail_the_calls_in_which_other_threads_wait(start, send, tmp_path):
    (tmp_path / "app.py").write_text(WAITS)
    worker = start.worker("--wsgi=app:app", "--http=0", cwd=tmp_path)
    large = send(worker, "900s", "/waits")
    process = psutil.Process(int((await until(lambda: list(tmp_path.glob("*.pid"))))[0].stem))
    send(worker, "100s", "/")
    for wanted in True, False, True:
        await until(lambda wanted=wanted: stopped(process) == wanted)
    (tmp_path / "gate").touch()
    assert (await large).status == 200
