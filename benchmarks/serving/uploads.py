"""Large uploads beside gunicorn: the memory that they take, and what a cheap request waits meanwhile.

Run `python -m benchmarks.serving.uploads`. Six clients each send 100 MB at once to a view that reads the body in
pieces. Memory is the greatest PSS of all processes over what they had before.
"""

import http.client
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import cyclopts

from benchmarks.support.checks import Check, conclude
from benchmarks.support.servers import APPS, CORES, Server, python, rounded, serving, sizewise

SERVERS = {
    "Sizewise": sizewise("--wsgi=plain:app"),
    "gunicorn": python("gunicorn", "--bind=127.0.0.1:{port}", "--preload", f"-w{2 * CORES + 1}", "plain:app"),
}


def upload(server: Server, megabytes: int) -> bool:
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=120)) as connection:
        pieces = (bytes(10**6) for _ in range(megabytes))
        connection.request("PUT", "/upload", pieces, {"Content-Length": str(megabytes * 10**6)})
        return connection.getresponse().read() == b"%d" % (megabytes * 10**6)


def main(*, clients: int = 6, megabytes: int = 100, json: bool = False) -> None:
    rows = []
    for name, command in SERVERS.items():
        with serving(command, APPS) as server, ThreadPoolExecutor(clients) as threads:
            server.time_alone("/")
            before, most, slowest, began = server.memory, 0.0, 0.0, time.perf_counter()
            uploads = [threads.submit(upload, server, megabytes) for _ in range(clients)]
            while not all(each.done() for each in uploads):
                most, slowest = max(most, server.memory - before), max(slowest, server.get("/"))
            row = {
                "server": name,
                "gained_mb": most,
                "slowest_cheap_s": slowest,
                "took_s": time.perf_counter() - began,
            }
            rows.append(rounded({**row, "failed": sum(not each.result() for each in uploads)}))
    checks = [Check("memory gained, MB", rows[0]["gained_mb"], 100), Check("failed uploads", rows[0]["failed"])]
    conclude({"uploads": rows}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
