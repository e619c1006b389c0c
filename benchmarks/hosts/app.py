"""A Flask application that works for as long as `Job-Size` says, and notes each POST that it has begun.

With WORK=wall it sleeps in short steps in place of computing. It can still be paused, so one small machine can
stand in for four hosts that each have a core.
"""

import os
import time

from flask import Flask, request

app = Flask(__name__)
_STEP = 0.002


@app.route("/", methods=["GET", "POST"])
def work():
    if request.method == "POST":
        with open(os.environ["LEDGER"], "a") as ledger:  # noqa: PTH123
            ledger.write(f"{request.args['n']}\n")
    left = float(request.headers["Job-Size"])
    if os.environ["WORK"] == "wall":
        while left > 0:
            began = time.monotonic()
            time.sleep(min(left, _STEP))
            left -= min(time.monotonic() - began, 1.5 * _STEP)
    else:
        end = time.thread_time() + left
        while time.thread_time() < end:
            pass
    return request.args.get("n", "")
