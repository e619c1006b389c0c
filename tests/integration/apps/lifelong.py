"""An application with work that outlives its responses. Each piece appends a line to the file in DONE."""

import asyncio
import logging
import os
import resource
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

pool, log = ThreadPoolExecutor(4), logging.getLogger("lifelong")
if file := os.environ.get("LOG_FILE"):
    log.addHandler(logging.FileHandler(file))


def record(name):
    with Path(os.environ["DONE"]).open("a") as done:
        done.write(f"{name}\n")


def work(name, seconds):
    time.sleep(seconds)
    record(name)


def answer(path):
    """/KIND/NAME/SECONDS"""
    kind, name, seconds, *_ = [*path.split("/")[1:], "", "0"]
    if kind == "executor":
        pool.submit(work, name, float(seconds))
    elif kind == "thread":
        threading.Thread(target=work, args=(name, float(seconds))).start()
    elif kind == "program":
        subprocess.Popen(["sh", "-c", 'sleep "$1"; echo "$0" >> "$DONE"', name, seconds])
    elif kind == "log":
        log.warning(name)
    elif kind == "files":
        return b"%d" % resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return b"%d" % os.getpid()


def wsgi(environ, start_response):
    while environ["wsgi.input"].read(2**16):
        pass
    time.sleep(float(environ["QUERY_STRING"] or 0))
    start_response("200 OK", [])
    return [answer(environ["PATH_INFO"])]


async def asgi(scope, receive, send):
    if scope["type"] == "lifespan":
        await receive()
        await send({"type": "lifespan.startup.complete"})
        await receive()
        if seconds := os.environ.get("SHUTDOWN"):
            await asyncio.sleep(float(seconds))
            record("lifespan")
        await send({"type": "lifespan.shutdown.complete"})
    elif scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.accept"})
        while text := (await receive()).get("text"):
            record(text)
            await send({"type": "websocket.send", "text": text})
    else:
        while (await receive()).get("more_body"):
            pass
        cookie = [(b"set-cookie", b"user=%s; Path=/" % os.urandom(8).hex().encode())] * (scope["path"] == "/login")
        await asyncio.sleep(float(scope["query_string"] or 0))
        await send({"type": "http.response.start", "status": 200, "headers": cookie})
        await send({"type": "http.response.body", "body": answer(scope["path"])})
        if scope["path"].startswith("/task/"):  # As Starlette runs a background task.
            name, seconds = scope["path"].split("/")[2:]
            await asyncio.sleep(float(seconds))
            record(name)
