"""The Python calls that one plain request makes in the serving process of `up`.

    python -m benchmarks.serving.calls [--show]

One client sends requests one after another on one connection, so no work is shared between requests.
"""

import http.client
import os
import signal
import tempfile
from collections import Counter
from pathlib import Path

import cyclopts
import msgspec
import psutil

from benchmarks.support.checks import Check, conclude
from benchmarks.support.servers import APPS, serving, sizewise

# The serving process imports this as sitecustomize. Each SIGWINCH starts or ends a count.
HOOK = """
import collections, json, os, signal, sys
calls = collections.Counter()
def count(frame, event, _):
    if event == "call":
        calls[frame.f_code] += 1
def toggle(*_):
    if not sys.getprofile():
        return sys.setprofile(count)
    sys.setprofile(None)
    named = [(f"{code.co_filename.rpartition('sizewise/')[2]}:{code.co_qualname}", n) for code, n in calls.items()]
    with open(f"{os.environ['CALLS']}/{os.getpid()}.json", "w") as file:
        json.dump(named, file)
signal.signal(signal.SIGWINCH, toggle)
"""


def count_calls(requests: int) -> Counter[str]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sitecustomize.py").write_text(HOOK)
        path = os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
        with serving(sizewise("--wsgi=plain:app"), APPS, PYTHONPATH=path, CALLS=folder) as server:
            client = http.client.HTTPConnection("127.0.0.1", server.port)

            def send(count: int) -> None:
                for _ in range(count):
                    client.request("GET", "/")
                    client.getresponse().read()

            send(2000)
            [pid] = {
                each.pid
                for each in psutil.net_connections()
                if each.raddr and each.raddr.port == client.sock.getsockname()[1]
            }
            os.kill(pid, signal.SIGWINCH)
            send(requests)
            os.kill(pid, signal.SIGWINCH)
            send(10)
            calls = Counter[str]()
            for name, count in msgspec.json.decode(Path(folder, f"{pid}.json").read_bytes()):
                calls[name] += count
            return calls


def main(*, requests: int = 2000, show: bool = False, json: bool = False) -> None:
    calls = count_calls(requests)
    rows = [{"function": name, "calls": round(n / requests, 2)} for name, n in sorted(calls.items())]
    tables = {"calls": [row for row in rows if row["calls"] >= 0.1]} if show else {}
    conclude(tables, [Check("Python calls for each request", round(calls.total() / requests, 1), 100)], json)


if __name__ == "__main__":
    cyclopts.run(main)
