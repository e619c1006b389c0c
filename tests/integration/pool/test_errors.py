"""An exception in the worker, while it serves an application over a link."""

from pathlib import Path

from tests.integration.mirrors import APPS, gates
from tests.integration.processes import until
from tests.worker import faulty

OUR_BUG = """
from sizewise.worker.pool import wsgi

def forwarded(exchange, real=wsgi.forwarded):
    return {}["a bug in our code"] if exchange.target == b"/bug" else real(exchange)

wsgi.forwarded = forwarded
"""


async def test_an_exception_fails_only_its_own_request(start, send, tmp_path):
    (tmp_path / "bugs.py").write_text(Path(faulty.__file__).read_text() + OUR_BUG)
    flags = "--wsgi=mirror:wsgi", f"--chdir={APPS}", "--slots=1", "--scheduler=bugs:Faulty"
    worker = start.worker(*flags, cwd=tmp_path)
    dispatcher, (lasting, never) = start.dispatcher([worker]), gates(tmp_path, 2)
    bystander = send(dispatcher, "900s", lasting.spin)
    await lasting.process()
    for method, size in faulty.SIZES.items():  # Under `remove`, it falls asleep and so leaves the scheduler.
        assert (
            await send(dispatcher, f"{size}s", never.linger if method == "remove" else never.spin)
        ).status == 500
        await until(lambda: worker.status()["jobs"] == 1)
        await until(lambda: f"KeyError: 'a bug in {method}'" in worker.log)  # noqa: B023
    assert (await send(dispatcher, "1ms", "/bug")).status == 500
    lasting.open()
    assert (await bystander).status == (await send(dispatcher)).status == 200
    await until(lambda: not worker.status()["jobs"])
    assert worker.log.count("internal error in") == len(faulty.SIZES) + 1 and "closed" not in worker.log
