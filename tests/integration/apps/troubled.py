"""Routes that block, hang, or leave work behind."""

import asyncio
import os
import subprocess
import sys
import threading
import time

BURN = "import time\nwhile time.process_time() < {}: pass"
left_behind = []


def wsgi(environ, start_response):
    path, seconds = environ["PATH_INFO"], float(environ["QUERY_STRING"] or 0)
    if path == "/program":
        left_behind.append(subprocess.Popen([sys.executable, "-c", BURN.format(seconds)]))
    elif path == "/thread":
        threading.Thread(target=exec, args=(BURN.format(seconds), {}), daemon=True).start()
    elif path == "/burn":
        exec(BURN.format(time.process_time() + seconds))
    else:
        time.sleep(seconds)
    start_response("200 OK", [])
    return [b"%d" % os.getpid()]


async def asgi(scope, receive, send):
    if scope["type"] != "http":
        return
    path, seconds = scope["path"], float(scope["query_string"] or 0)
    await send({"type": "http.response.start", "status": 200}) if path == "/stream" else None
    while path == "/stream":
        await send({"type": "http.response.body", "body": bytes(2**16), "more_body": True})
        with open(os.environ["PROGRESS"], "ab") as progress:  # noqa: PTH123
            progress.write(b".")
        await asyncio.sleep(0)
    if path == "/block":
        time.sleep(seconds)
    elif path == "/spin":
        exec(BURN.format(time.process_time() + seconds))
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": b"%d" % os.getpid()})
