"""Flask routes of known CPU time, which say how long their view took, and one that runs pandoc."""

import subprocess
import time

from flask import Flask

app = Flask(__name__)
WORK = {"quick": 0.004, "medium": 0.04, "busy": 0.05, "heavy": 0.5}
SECTION = "# A title\n\nSome *text*, with a [link](a) and `code`.\n\n- one\n- two\n\n"
DOCUMENTS = {"small": SECTION.encode() * 5, "large": SECTION.encode() * 1000}


@app.get("/<name>")
def compute(name):
    began, end = time.monotonic(), time.thread_time() + WORK[name]
    while time.thread_time() < end:
        sum(range(2000))
    return str(time.monotonic() - began)


@app.get("/convert/<name>")
def convert(name):
    return subprocess.run(["pandoc", "-t", "html"], input=DOCUMENTS[name], capture_output=True, check=True).stdout
