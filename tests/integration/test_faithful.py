"""What a client sends is what the application gets, and the reverse, on every path to it."""

import gzip
import hashlib
import json
import socket
from contextlib import closing
from http.client import HTTPConnection, HTTPResponse, IncompleteRead
from random import Random

import pytest
import websockets

from tests.integration.apps.mirror import PACKED, PIECE
from tests.integration.mirrors import APPS, AS_COMMAND, Gate, stalled, uvicorn
from tests.integration.processes import Processes, until

HTTP_PATHS = "wsgi", "wsgi-direct", "backend"
every_path = pytest.mark.parametrize("path", [*HTTP_PATHS, "command"])
http_paths = pytest.mark.parametrize("path", HTTP_PATHS)
"""A command chooses no status and no headers."""


@pytest.fixture(scope="module")
def fronts():
    with Processes() as start, uvicorn() as backend:
        wsgi = start.spawn("worker", "--wsgi=mirror:wsgi", "--processes=2", "--http=0", cwd=APPS)
        command = start.spawn("worker", f"--command={AS_COMMAND}")
        started = {
            "backend": start.spawn("dispatcher", f"--backend=http://{backend}", "--heartbeat-timeout=30"),
            "wsgi": start.spawn("dispatcher", f"--worker={wsgi.wait_ready().address}", "--heartbeat-timeout=30"),
            "command": start.spawn(
                "dispatcher", f"--worker={command.wait_ready().address}", "--heartbeat-timeout=30"
            ),
        }
        yield {name: each.wait_ready().url for name, each in started.items()} | {"wsgi-direct": wsgi.url}
        for process in start.all:
            assert " ERROR " not in process.log, process.log


@pytest.fixture
def http(fronts, path):
    with closing(HTTPConnection(fronts[path].removeprefix("http://"), timeout=30)) as connection:
        yield connection


@pytest.fixture
def gate(tmp_path):
    yield (gate := Gate(tmp_path / "gate"))
    gate.open()


def ask(http, target, method="GET", body=None, headers=()):
    http.putrequest(method, target, skip_accept_encoding=True)
    for name, value in [*headers, *([] if body is None else [("Content-Length", len(body))])]:
        http.putheader(name, value)
    http.endheaders(body)
    return http.getresponse()


def seen(http, *arguments, **options):
    """The request as the application got it."""
    response = ask(http, *arguments, **options)
    assert response.status == 200
    return json.load(response)


def raw(http, data):
    http.connect()
    http.sock.sendall(data)
    return http.sock


def response_on(channel):
    (response := HTTPResponse(channel)).begin()
    return response


@every_path
def test_methods_and_raw_targets(http):
    for method, target in [
        ("GET", "/a%2Fb/%2e%2e/../c//d;e=1/%C3%A9%ff%00?x=%20+y&x=&z=%zz|[]"),
        ("DELETE", "//double"),
        ("PROPFIND", "/?a?b"),
        ("OPTIONS", "/"),
    ]:
        request = seen(http, target, method)
        assert (request["method"], request["target"]) == (method, target)


@every_path
def test_request_headers(http, path):
    sent = [
        *(("Accept", "a"), ("Accept", "b"), ("X-Latin", "caf\xe9"), ("X-Empty", ""), ("Authorization", "Basic x")),
        *(("Connection", "X-Private"), ("X-Private", "1"), ("TE", "trailers"), ("Keep-Alive", "5")),
        *(("Proxy-Authorization", "x"), ("X-Forwarded-For", "192.0.2.1"), ("X-Forwarded-Proto", "https")),
    ]
    headers = seen(http, "/", headers=sent)["headers"]
    assert headers.pop("x-request-id") and headers.pop("x-request-start")
    assert headers == {
        "host": f"{http.host}:{http.port}",
        "accept": "a, b",
        "x-latin": "caf\xe9",
        "x-empty": "",
        "authorization": "Basic x",
        "x-forwarded-for": "192.0.2.1, 127.0.0.1" if path == "backend" else "192.0.2.1",
        "x-forwarded-proto": "https",
        "x-forwarded-host": f"{http.host}:{http.port}",
    }


@http_paths
def test_response_headers(http):
    response = ask(http, "/headers")
    assert response.headers.get_all("Set-Cookie") == ["a=1; Expires=Wed, 01 Jan 2031 00:00:00 GMT", "b=2"]
    assert response.headers["X-Latin"] == "caf\xe9"
    assert not {"connection", "x-private", "keep-alive", "content-type"} & {*map(str.lower, response.headers)}
    assert len(response.headers.get_all("Date")) == 1
    assert response.read() == b"untyped"
    assert "cookie" not in seen(http, "/")["headers"]


@every_path
@pytest.mark.parametrize("length", [0, 1, PIECE, PIECE + 1, 5_000_000])
def test_binary_bodies(http, length):
    body = Random(length).randbytes(length)
    assert ask(http, "/echo", "POST", body).read() == body


@every_path
def test_a_compressed_request_stays_compressed(http):
    request = seen(http, "/", "PUT", PACKED, [("Content-Encoding", "gzip")])
    assert request["sha256"] == hashlib.sha256(PACKED).hexdigest()
    assert request["headers"]["content-encoding"] == "gzip"


@http_paths
def test_a_compressed_response_stays_compressed(http):
    response = ask(http, "/packed")
    assert (response.headers["Content-Encoding"], response.length) == ("gzip", len(PACKED))
    assert gzip.decompress(response.read()) == bytes(range(256)) * 100


@every_path
def test_head_has_the_applications_length_and_no_body(http, path):
    response, length = ask(http, "/packed", "HEAD"), None if path == "command" else str(len(PACKED))
    assert (response.status, response.headers["Content-Length"], response.read()) == (200, length, b"")
    assert seen(http, "/next")["target"] == "/next"  # On the same connection.


@http_paths
@pytest.mark.parametrize("code", [201, 204, 302, 304, 307, 404, 500, 503])
def test_statuses_pass_and_redirects_are_not_followed(http, code):
    response = ask(http, f"/status?code={code}")
    assert (response.status, response.read()) == (code, b"")
    assert (response.headers["Location"], response.headers["ETag"]) == ("/else%20where?a=%2F", '"v1"')
    if code in (204, 304):
        assert not {"content-length", "transfer-encoding", "content-type"} & {*map(str.lower, response.headers)}
    assert seen(http, "/next")["target"] == "/next"


@every_path
def test_expect_continue(http):
    channel = raw(http, b"POST /echo HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n")
    assert channel.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
    channel.sendall(b"body")
    assert channel.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 200"
    assert response_on(channel).read() == b"body"


@every_path
def test_a_chunked_upload_arrives_with_its_length(http):
    http.request("POST", "/", iter([b"one", b"two" * PIECE, b"three"]))
    request, body = json.load(http.getresponse()), b"one" + b"two" * PIECE + b"three"
    assert request["sha256"] == hashlib.sha256(body).hexdigest()
    assert request["headers"]["content-length"] == str(len(body))
    assert "transfer-encoding" not in request["headers"]


@every_path
def test_http_1_0_gets_no_chunks(http, gate):
    response = response_on(raw(http, f"GET /events?gate={gate.path} HTTP/1.0\r\n\r\n".encode()))
    gate.open()
    assert "Transfer-Encoding" not in response.headers
    assert response.read() == b"data: first\n\ndata: second\n\n"


@every_path
def test_an_offer_of_http_2_is_ignored_and_its_body_kept(http):
    offer = [("Connection", "Upgrade, HTTP2-Settings"), ("Upgrade", "h2c"), ("HTTP2-Settings", "AAMAAABkAAQ")]
    request = seen(http, "/", "POST", b"body", offer)
    assert request["sha256"] == hashlib.sha256(b"body").hexdigest()
    assert not {"connection", "upgrade", "http2-settings"} & set(request["headers"])
    assert seen(http, "/next")["target"] == "/next"


@every_path
def test_each_event_arrives_before_the_next_is_made(http, gate):
    response = ask(http, f"/events?gate={gate.path}")
    assert response.read(13) == b"data: first\n\n"
    gate.open()
    assert response.read() == b"data: second\n\n"


@every_path
@pytest.mark.parametrize("version", ["1.1", "1.0"])
def test_a_stream_that_breaks_is_not_ended_cleanly(http, gate, version):
    request = f"GET /events?broken=1&gate={gate.path} HTTP/{version}\r\nHost: h\r\n\r\n"
    response = response_on(raw(http, request.encode()))
    assert response.read(13) == b"data: first\n\n"
    gate.open()
    with pytest.raises((ConnectionResetError, IncompleteRead)):
        response.read()


@http_paths
def test_a_body_shorter_than_its_length_is_not_ended_cleanly(http, gate):
    response = ask(http, f"/short?gate={gate.path}")
    gate.open()
    with pytest.raises((ConnectionResetError, IncompleteRead)):
        response.read()


@every_path
def test_a_client_that_does_not_read_holds_the_application_back(http, tmp_path):
    pieces = 1500  # 98 MB. The kernel's buffers along the way hold far less.
    response = ask(http, f"/flood?pieces={pieces}&progress={tmp_path / 'progress'}")
    assert stalled(tmp_path / "progress") < pieces / 2
    for number in range(pieces):
        assert response.read(PIECE) == bytes([number % 256]) * PIECE
    assert response.read() == b""


@every_path
def test_a_refused_upgrade_is_an_ordinary_response(http, path):
    key = "Sec-WebSocket-Key", "MDEyMzQ1Njc4OWFiY2RlZg=="
    offer = [("Connection", "Upgrade"), ("Upgrade", "websocket"), ("Sec-WebSocket-Version", "13"), key]
    response = ask(http, "/refuse", headers=offer)
    assert response.status == (403 if path == "backend" else 200)
    response.read()
    assert seen(http, "/next")["target"] == "/next"


def websocket(fronts, target="/", **options):
    return websockets.connect(fronts["backend"].replace("http", "ws") + target, proxy=None, **options)


async def test_a_websocket_carries_messages_and_the_backends_closing_code(fronts):
    async with websocket(fronts, subprotocols=["chat"], max_size=None) as channel:
        assert (channel.subprotocol, await channel.recv()) == ("chat", "hello")
        for message in ("text", Random(1).randbytes(8_000_000), b""):
            await channel.send(message)
            assert await channel.recv() == message
        await channel.send("goodbye")
        await channel.wait_closed()
        assert channel.close_code == 4321


async def test_a_websocket_that_its_client_drops_is_closed_at_the_backend(fronts, gate):
    channel = await websocket(fronts, f"/?gate={gate.path}")
    assert await channel.recv() == "hello"
    channel.transport.abort()
    await until(lambda: gate.unwound)
