"""An application that a fork would break is mended, or imported in each child."""

import asyncio
import json

import pytest

APP = """
import json, os, time
importer = os.getpid()
{setup}
def app(environ, start_response):
    time.sleep(0.3)
    start_response("200 OK", [])
    return [json.dumps({{"forked": os.getpid() != importer, "pid": os.getpid(), "value": {value}}}).encode()]
"""
THREAD = "import threading; threading.Thread(target=time.sleep, args=[999], daemon=True, name='{}').start()"
DJANGO = """
from django.conf import settings
settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "db"}})
import django
django.setup()
from django.db import connection
connection.cursor().execute("create table if not exists t (x)")
"""
HUB = """
import socket, sys, types
pair = socket.socketpair()
hub = sys.modules["huggingface_hub"] = sys.modules["huggingface_hub.utils"] = types.ModuleType("huggingface_hub")
hub.close_session = lambda: [each.close() for each in pair]
"""


@pytest.fixture
def ask(start, send, tmp_path):
    async def two_children(setup, value="None", *flags):
        (tmp_path / "data").write_text("abcdef")
        (tmp_path / "site_of_mine.py").write_text(APP.format(setup=setup, value=value))
        worker = start.worker("--wsgi=site_of_mine:app", "--http=0", "--log-level=warning", *flags, cwd=tmp_path)
        while True:
            one, other = (json.loads(each.data) for each in await asyncio.gather(send(worker), send(worker)))
            if one["pid"] != other["pid"]:
                return one["forked"], (one["value"], other["value"]), worker.log

    return two_children


@pytest.mark.parametrize(
    ("setup", "cause"),
    [
        (THREAD.format("batcher"), "starts a thread (batcher)"),
        ("import socket\npair = socket.socketpair()", "opens a socket"),
        (
            "from socket import *\ns = create_server(('127.0.0.1', 0))\nc = create_connection(s.getsockname())",
            "socket",
        ),
        (
            "import sqlite3\ndb = sqlite3.connect('db')\ndb.execute('create table if not exists t (x)')",
            "/db to read and write",
        ),
        ("import asyncio\nloop = asyncio.new_event_loop()", "opens anon_inode:[eventpoll]"),
        ("import subprocess\nhelper = subprocess.Popen(['sleep', '99'])", "starts a subprocess"),
        ("import signal\nsignal.alarm(999)", "sets a timer"),
        ("import tempfile\nscratch = tempfile.TemporaryDirectory(dir='.')", "makes a temporary folder"),
    ],
)
async def test_a_hazard_is_named_in_one_line_and_each_child_imports(ask, setup, cause):
    forked, _, log = await ask(setup)
    [line] = log.splitlines()
    assert not forked and cause in line and "--preload" in line


@pytest.mark.parametrize(
    ("setup", "value", "right"),
    [
        ("import logging\nlogging.basicConfig(filename='log')", "1", (1, 1)),
        ("import socket\nstatsd = socket.socket(type=socket.SOCK_DGRAM)", "1", (1, 1)),
        ("file = open('data', 'rb', 0)\nfile.read(1)", "file.read(2).decode()", ("bc", "bc")),
        ("import random\nrng = random.Random(1)", "rng.randrange(1000)", (137, 137)),
        ("import numpy\nm = numpy.ones((300, 300))\nm @ m", "(m @ m)[0, 0]", (300, 300)),
        (HUB, "1", (1, 1)),
        (DJANGO, "connection.cursor().execute('select 7').fetchone()[0]", (7, 7)),
        (
            "import sqlalchemy as s\ne = s.create_engine('sqlite:///db')\ne.connect().close()",
            "e.connect().scalar(s.text('select 7'))",
            (7, 7),
        ),
        (
            f"def go(): {THREAD.format('exporter')}\ngo()\nos.register_at_fork(after_in_child=go)",
            "1",
            (1, 1),
        ),
    ],
)
async def test_what_is_harmless_or_can_be_mended_is_forked(ask, setup, value, right):
    forked, values, log = await ask(setup, value)
    assert (forked, values) == (True, right)
    assert ["--threads-per-request" in line for line in log.splitlines()] == [True] * ("numpy" in setup)


@pytest.mark.parametrize("source", ["random", "random.Random()", "numpy.random", "numpy.random.default_rng()"])
async def test_children_do_not_draw_the_same_random_numbers(ask, source):
    forked, (one, other), _ = await ask(f"import random, numpy.random\nrng = {source}", "rng.random()")
    assert forked and one != other


@pytest.mark.parametrize(("setup", "flag"), [(THREAD.format("t"), "--preload"), ("", "--no-preload")])
async def test_flags_decide_by_hand(ask, setup, flag):
    forked, _, log = await ask(setup, "None", flag)
    assert (forked, log) == (flag == "--preload", "")
