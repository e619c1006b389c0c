"""The CPU time of a program that a request runs is the request's."""

import json
import re

from tests.integration.processes import until

APP = """
import subprocess, sys
BURN = "import os, time\\nwhile time.process_time() < 0.3: pass\\nwhile not os.path.exists('gate'): time.sleep(.01)"
def app(environ, start_response):
    subprocess.run([sys.executable, "-c", BURN])
    start_response("200 OK", [])
    return iter([b"in ", b"pieces"])
"""


async def test_it_is_in_the_listing_and_in_the_head_of_a_streamed_response(start, send, tmp_path):
    (tmp_path / "app.py").write_text(APP)
    worker = start.worker("--wsgi=app:app", "--http=0", cwd=tmp_path)
    asked = send(worker)
    await until(lambda: any((each["cpu"] or 0) >= 0.3 for each in json.loads(worker.get("/requests"))["requests"]))
    (tmp_path / "gate").touch()
    for answer in await asked, await send(worker):
        assert float(re.search(r"service;dur=([\d.]+)", answer.headers["Server-Timing"])[1]) >= 280
