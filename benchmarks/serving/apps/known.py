"""Requests of known work: /quick burns 10 ms of CPU time, /search 40 ms, and /export 300 ms."""

import time

WORK = {"/quick": 0.01, "/search": 0.04, "/export": 0.3}


def app(environ, start_response):
    end = time.thread_time() + WORK.get(environ["PATH_INFO"], 0)
    while time.thread_time() < end:
        pass
    start_response("200 OK", [("Content-Length", "2")])
    return [b"ok"]
