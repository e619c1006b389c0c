"""Applications that load a model. Small modules stand in for the libraries, and a file for the GPU."""

import asyncio
import json
import sys

import pytest

from sizewise.worker.pool.core.processes import SLOW_START
from tests.deploy.launched import Up
from tests.integration.processes import until
from tests.integration.standalone.test_stopping import get

APP = """
import ctypes, json, os, time
{at_import}
def app(environ, start_response):
    time.sleep(float(environ["QUERY_STRING"] or 0))
    start_response("200 OK", [])
    return [json.dumps([os.getpid(), dict(os.environ)]).encode()]
"""
NATIVE_THREAD = "c = ctypes.CDLL(None); c.pthread_create(ctypes.byref(ctypes.c_ulong()), None, c.pause, None)"


def up_with(folder, at_import, *flags, **env):
    (folder / "app.py").write_text(APP.format(at_import=at_import))
    return Up("--port=0", "--admin=0", "--slots=2", "--wsgi=app:app", *flags, cwd=folder, env=env).wait_ready()


async def pids_in_a_burst(client, up):
    return {json.loads(each)[0] for each in await asyncio.gather(*(get(client, up, "/?0.2") for _ in range(8)))}


@pytest.mark.parametrize(
    ("flags", "given", "expected"),
    [
        ([], {}, ["1", "1"]),
        (["--threads-per-request=2"], {}, ["2", "2"]),
        ([], {"OMP_NUM_THREADS": "3"}, ["3", None]),
    ],
)
async def test_libraries_get_a_thread_for_each_slot_unless_the_user_has_chosen(
    client, tmp_path, monkeypatch, flags, given, expected
):
    names = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"
    for name in *names, "MKL_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    with up_with(tmp_path, "import numpy", *flags, **given) as up:
        _, variables = json.loads(await get(client, up, "/"))
        assert list(map(variables.get, names)) == expected and up.log.count("--threads-per-request") == 1


TOKENIZERS_1 = """
import os
def set_max_threads(count): os.environ["THREADS"] = str(count or 8)
def get_max_threads(): return int(os.environ.get("THREADS", 8))
"""


@pytest.mark.parametrize(("choice", "expected"), [("", "1"), ("tokenizers.set_max_threads(3)", "3")])
async def test_tokenizers_that_reads_no_variable_is_limited_too(client, tmp_path, choice, expected):
    (tmp_path / "tokenizers.py").write_text(TOKENIZERS_1)
    with up_with(tmp_path, f"import tokenizers; {choice}") as up:
        assert json.loads(await get(client, up, "/"))[1]["THREADS"] == expected


async def test_a_model_that_cannot_be_forked_is_named_and_gets_a_fixed_pool(client, tmp_path):
    (tmp_path / "onnxruntime.py").write_text(f"import ctypes; {NATIVE_THREAD}")
    with up_with(tmp_path, "import onnxruntime") as up:
        assert "native threads (onnxruntime)" in up.log and "intra_op_num_threads" in up.log
        await until(lambda: up.status()["worker"]["pool"]["processes"] == 4)
        await pids_in_a_burst(client, up)
        assert up.status()["worker"]["pool"]["started"] == 4 and "--preload" not in up.log


@pytest.mark.parametrize(("flags", "count"), [([], 1), (["--min-processes=2"], 2)])
@pytest.mark.parametrize("holding", ["gpu = open('dev/nvidia0', 'r+')", "import torch"])
async def test_a_process_that_holds_a_gpu_is_never_multiplied_unasked(client, tmp_path, holding, flags, count):
    (tmp_path / "dev").mkdir()
    (tmp_path / "dev/nvidia0").touch()
    (tmp_path / "torch.py").write_text("class cuda: is_initialized = lambda: True")
    with up_with(tmp_path, holding, *flags) as up:
        await until(lambda: up.status()["worker"]["pool"]["processes"] == count)
        await pids_in_a_burst(client, up)
        assert up.status()["worker"]["pool"]["started"] == count
        assert ("holds a GPU, so no process is added" in up.log) == (not flags)


def test_min_processes_are_there_before_the_first_request(tmp_path):
    with up_with(tmp_path, "", "--min-processes=7") as up:
        assert up.status()["worker"]["pool"]["processes"] == 7


LIFESPAN = """
import asyncio, os, time
async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        await receive()
        {load}
        try:
            os.mkdir("first")
        except FileExistsError:
            while not os.path.exists("go"):
                await asyncio.sleep(0.01)
        await send({{"type": "lifespan.startup.complete"}})
        return await receive()
    end = time.thread_time() + 0.1
    while time.thread_time() < end:
        pass
    await send({{"type": "http.response.start", "status": 200}})
    await send({{"type": "http.response.body", "body": b"[%d]" % os.getpid()}})
"""


@pytest.mark.parametrize(
    ("flag", "load"),
    [
        ("--asgi=app:app", "import onnxruntime"),
        (f"--serve={sys.executable} -m uvicorn app:app --port {{port}}", f"time.sleep({SLOW_START})"),
    ],
    ids=["a model in a lifespan", "a slow server"],
)
async def test_the_first_copy_serves_while_the_others_load_and_no_burst_adds_one(client, tmp_path, flag, load):
    (tmp_path / "onnxruntime.py").write_text("import time; time.sleep(0.4)")
    (tmp_path / "app.py").write_text(LIFESPAN.format(load=load))
    with Up("--port=0", "--admin=0", "--slots=2", flag, cwd=tmp_path) as up:
        await get(client, up.wait_ready(), "/")  # Now its size is known to be large.
        assert len(await pids_in_a_burst(client, up)) == 1
        (tmp_path / "go").touch()
        await until(lambda: up.status()["worker"]["pool"]["processes"] == 4)
        await asyncio.gather(*(get(client, up, f"/{name}") for name in "abcdefgh"))
        assert up.status()["worker"]["pool"]["started"] == 4
        told = [text in up.log for text in ("load the model at import", "--threads-per-request")]
        assert told == ["asgi" in flag] * 2
