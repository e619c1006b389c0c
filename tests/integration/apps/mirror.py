"""One application behind three interfaces: `wsgi`, `asgi`, and as a command. The query says how it behaves.

A test steers it through a gate, which is a path. The request writes its pid to GATE.pid, and waits for GATE.
"""

import contextlib
import fcntl
import gzip
import hashlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from urllib.parse import parse_qsl

TEXT = ("Content-Type", "text/plain")
PACKED = gzip.compress(bytes(range(256)) * 100, mtime=0)
PIECE = 2**16


def wait_at(gate, spin=False):
    Path(f"{gate}.new").write_text(str(os.getpid()))
    Path(f"{gate}.new").rename(f"{gate}.pid")
    while not Path(gate).exists():
        if not spin or Path(f"{gate}.rest").exists():
            time.sleep(0.002)


def events(gate, broken=False):
    yield b"data: first\n\n"
    wait_at(gate)
    if broken:
        raise RuntimeError("broken on purpose")
    yield b"data: second\n\n"


def flood(pieces, progress):
    with Path(progress).open("ab", buffering=0) as file:
        for number in range(pieces):
            yield bytes([number % 256]) * PIECE
            file.write(b".")


def linger(gate, lock=None, stubborn=False, spin=False):
    if stubborn:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with Path(lock or os.devnull).open("w") as file:
            if lock:
                fcntl.flock(file, fcntl.LOCK_EX)
            if spin == "thread":
                (thread := threading.Thread(target=wait_at, args=(gate, True))).start()
                thread.join()
            elif spin in ("program", "session"):
                code = f"import mirror; mirror.wait_at({gate!r}, True)"
                subprocess.run(
                    [sys.executable, "-c", code], cwd=Path(__file__).parent, start_new_session=spin == "session"
                )
            else:
                wait_at(gate, spin)
            Path(f"{gate}.finished").touch()
    finally:
        Path(f"{gate}.unwound").touch()


def answer(method, target, headers, body):
    """The status, the headers and the pieces of the body."""
    path, _, query = target.partition("?")
    asked = dict(parse_qsl(query))
    match path:
        case "/status":
            extra = [("ETag", '"v1"'), ("Location", "/else%20where?a=%2F")]
            return int(asked["code"]), extra if asked["code"] in ("204", "304") else [*extra, TEXT], []
        case "/headers":
            cookies = [("Set-Cookie", "a=1; Expires=Wed, 01 Jan 2031 00:00:00 GMT"), ("Set-Cookie", "b=2")]
            hops = [("Connection", "X-Private"), ("X-Private", "1"), ("Keep-Alive", "timeout=5")]
            return 200, [*cookies, *hops, ("X-Latin", "caf\xe9")], [b"untyped"]
        case "/packed":
            return 200, [TEXT, ("Content-Encoding", "gzip"), ("Content-Length", str(len(PACKED)))], [PACKED]
        case "/echo":
            return 200, [TEXT], [body]
        case "/events":
            return 200, [("Content-Type", "text/event-stream")], events(**asked)
        case "/short":
            return 200, [TEXT, ("Content-Length", "1000")], events(**asked)
        case "/flood":
            return 200, [TEXT], flood(int(asked["pieces"]), asked["progress"])
        case "/linger":
            linger(**asked)
        case "/burn":
            end = time.process_time() + float(asked["seconds"])
            while time.process_time() < end:
                pass
        case "/sleep":
            time.sleep(float(asked["seconds"]))
        case "/raise":
            raise RuntimeError("raised on purpose")
        case "/exit":
            sys.exit(3)
        case "/die":
            os.kill(os.getpid(), signal.SIGKILL)
    seen = {"method": method, "target": target, "headers": headers, "sha256": hashlib.sha256(body).hexdigest()}
    return 200, [TEXT], [json.dumps({**seen, "pid": os.getpid()}).encode()]


def _answer_variables(variables, body):
    headers = {
        key.removeprefix("HTTP_").lower().replace("_", "-"): value
        for key, value in variables.items()
        if key.startswith(("HTTP_", "CONTENT_"))
    }
    return answer(variables["REQUEST_METHOD"], variables["REQUEST_URI"], headers, body)


def wsgi(environ, start_response):
    body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH", 0)))
    status, headers, pieces = _answer_variables(environ, body)
    start_response(f"{status} As Asked", headers)
    return pieces


async def asgi(scope, receive, send):
    if scope["type"] == "websocket":
        await _converse(scope, receive, send)
        return
    import asyncio  # As a command, it should start quickly.

    body, more, headers = bytearray(), True, {}
    while more:
        message = await receive()
        body, more = body + message.get("body", b""), message.get("more_body")
    for name, value in ((name.decode(), value.decode("latin-1")) for name, value in scope["headers"]):
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    target = b"?".join(filter(None, (scope["raw_path"], scope["query_string"]))).decode()
    status, headers, pieces = await asyncio.to_thread(answer, scope["method"], target, headers, bytes(body))
    encoded = [(name.encode(), value.encode("latin-1")) for name, value in headers]
    await send({"type": "http.response.start", "status": status, "headers": encoded})
    pieces = iter(pieces)
    while (piece := await asyncio.to_thread(next, pieces, None)) is not None:
        await send({"type": "http.response.body", "body": piece, "more_body": True})
    await send({"type": "http.response.body"})


async def _converse(scope, receive, send):
    await receive()
    if scope["path"] == "/refuse":
        await send({"type": "websocket.close"})
        return
    await send({"type": "websocket.accept", "subprotocol": next(iter(scope["subprotocols"]), None)})
    await send({"type": "websocket.send", "text": "hello"})
    while (message := await receive())["type"] == "websocket.receive":
        if message.get("text") == "goodbye":
            await send({"type": "websocket.close", "code": 4321})
            return
        await send({**message, "type": "websocket.send"})
    if gate := dict(parse_qsl(scope["query_string"].decode())).get("gate"):
        Path(f"{gate}.unwound").touch()


if __name__ == "__main__":
    variables = {name.decode(): value.decode("latin-1") for name, value in os.environb.items()}
    with contextlib.suppress(BrokenPipeError):
        for piece in _answer_variables(variables, sys.stdin.buffer.read())[2]:
            sys.stdout.buffer.write(piece)
            sys.stdout.buffer.flush()
