"""Routes of known work, one that sleeps for as long as its query says, and a stand-in for a server that batches."""

import asyncio
import math
import os
import time

WORK = {"/tick": 0.004, "/small": 0.005, "/export": 0.05, "/cheap": 0.06, "/medium": 0.1, "/checkout": 0.2}
WORK |= {"/large": 0.8, "/huge": 2.0}
FIRST_TOKEN, REST, BATCH = 0.5, 1.0, 8
batch = asyncio.Semaphore(BATCH)


def app(environ, start_response):
    """With `LEDGER` set, it notes there when it did each piece of each request's work."""
    work = WORK.get(environ["PATH_INFO"], 0)
    pieces = []
    for _ in range(count := math.ceil(work / 0.05)):
        end = time.thread_time() + work / count
        while time.thread_time() < end:
            pass
        pieces.append(f"{environ.get('HTTP_X_NUMBER', -1)} {work / count} {time.monotonic()}\n")
    if environ["PATH_INFO"] == "/wait":
        time.sleep(float(environ["QUERY_STRING"]))
    if ledger := os.environ.get("LEDGER"):
        with open(ledger, "a") as file:  # noqa: PTH123
            file.write("".join(pieces))
    start_response("200 OK", [("Content-Length", "2")])
    return [b"ok"]


async def batching(scope, receive, send):
    if scope["method"] == "POST":
        async with batch:
            await asyncio.sleep(FIRST_TOKEN)
            await send({"type": "http.response.start", "status": 200})
            await send({"type": "http.response.body", "body": b"first", "more_body": True})
            await asyncio.sleep(REST)
    else:
        await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": b"last"})
