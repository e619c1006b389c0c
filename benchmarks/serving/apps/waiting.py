"""Waits three times 15 ms, as if for a database."""

import time

from flask import Flask

app = Flask(__name__)


@app.get("/")
def wait():
    for _ in range(3):
        time.sleep(0.015)
    return "done"
