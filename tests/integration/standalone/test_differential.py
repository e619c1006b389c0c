"""The same requests through gunicorn or uvicorn, and through us. docs/start/migrating.md lists what may differ."""

import http.client
import json
import socket
import subprocess
import sys
from contextlib import closing

import pytest

from tests.deploy.launched import Up
from tests.integration.mirrors import APPS

PEERS = {
    "wsgi": "gunicorn witness:wsgi --bind=fd://{}",
    "asgi": "uvicorn witness:asgi --fd={} --lifespan=off --log-level=error --forwarded-allow-ips=*",
}
REQUESTS = {
    "plain": b"GET /a?b=c%20d HTTP/1.1\r\nHost: shop.test\r\n\r\n",
    "escapes": b"GET /caf%C3%A9/a%2Fb//c;d? HTTP/1.1\r\nHost: shop.test:81\r\n\r\n",
    "old": b"GET / HTTP/1.0\r\nHost: a\r\n\r\n",
    "body": b"POST / HTTP/1.1\r\nHost: a\r\nContent-Type: text/plain\r\nContent-Length: 3\r\n\r\nabc",
    "chunks": b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n",
    "repeated": b"GET / HTTP/1.1\r\nHost: a\r\nAccept: a\r\nAccept: b\r\nX-Empty:\r\nX-Latin: caf\xe9\r\n\r\n",
    "proxied": b"GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 192.0.2.1\r\nX-Forwarded-Proto: https\r\n\r\n",
    "mounted": b"GET /shop/a HTTP/1.1\r\nHost: a\r\nSCRIPT_NAME: /shop\r\n\r\n",
}
ADDED = {
    f"HTTP_X_{each}"
    for each in ("FORWARDED_FOR", "FORWARDED_PROTO", "FORWARDED_HOST", "REQUEST_ID", "REQUEST_START")
}
DIFFERENT = {
    "chunks": {"HTTP_TRANSFER_ENCODING", "CONTENT_LENGTH", "HTTP_CONTENT_LENGTH"},
    "proxied": {"REMOTE_ADDR"},
    "repeated": {"HTTP_ACCEPT"},
    "mounted": {"HTTP_SCRIPT_NAME"},
}


def ask(address, request, source="127.0.0.1"):
    with socket.create_connection(address, timeout=30, source_address=(source, 0)) as connection:
        connection.sendall(request)
        with closing(http.client.HTTPResponse(connection)) as response:
            response.begin()
            response.data = b"" if "X-Accel-Redirect" in response.headers else response.read()
            return response


def address_of(up):
    return "127.0.0.1", int(up.address.rpartition(":")[2])


@pytest.fixture(scope="module", params=PEERS)
def servers(request):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        words = PEERS[request.param].format(listener.fileno()).split()
        peer = subprocess.Popen([sys.executable, "-m", *words], cwd=APPS, pass_fds=[listener.fileno()])
        try:
            with Up("--port=0", "--slots=1", f"--{request.param}=witness:{request.param}", cwd=APPS) as up:
                yield listener.getsockname(), up.wait_ready()
        finally:
            peer.terminate()
            peer.wait()


@pytest.mark.parametrize("name", REQUESTS)
def test_the_application_sees_the_same_and_the_client_gets_the_same(servers, name):
    theirs, ours = (ask(at, REQUESTS[name]) for at in (servers[0], address_of(servers[1])))
    assert (ours.status, ours.headers.get_all("Set-Cookie")) == (
        theirs.status,
        theirs.headers.get_all("Set-Cookie"),
    )
    expected, seen = json.loads(theirs.data), json.loads(ours.data)
    differing = {key for key in expected | seen if expected.get(key) != seen.get(key)}
    assert differing - (ADDED - expected.keys()) <= DIFFERENT.get(name, set()), (expected, seen)
    assert "a line of the application" in servers[1].log and "Started server" not in servers[1].log


@pytest.mark.parametrize("servers", ["wsgi"], indirect=True)
def test_a_redirect_to_a_file_keeps_that_files_length(servers):
    for at in servers[0], address_of(servers[1]):
        answer = ask(at, b"GET /accel HTTP/1.1\r\nHost: a\r\n\r\n")
        assert (answer.status, answer.headers["Content-Length"]) == (200, "1000")


def seen_through(up, request, source="127.0.0.1"):
    return json.loads(ask(address_of(up), request, source).data)


def test_only_a_trusted_proxy_is_believed_and_the_old_header_has_a_flag():
    flags = "--port=0", "--wsgi=witness:wsgi", "--trust-proxy=127.0.0.2", "--append-forwarded-for"
    with Up(*flags, cwd=APPS).wait_ready() as up:
        assert seen_through(up, REQUESTS["proxied"], "127.0.0.2")["HTTP_X_FORWARDED_FOR"] == "192.0.2.1, 127.0.0.2"
        assert seen_through(up, REQUESTS["mounted"])["SCRIPT_NAME"] == ""
        assert [seen_through(up, REQUESTS["proxied"])["wsgi.url_scheme"] for _ in range(2)] == ["http"] * 2
        assert up.log.count("--trust-proxy") == 1


@pytest.mark.parametrize("hops", [1, 2])
def test_proxy_fix_finds_the_client_whether_or_not_x_for_was_raised(tmp_path, hops):
    code = "import witness\nfrom werkzeug.middleware.proxy_fix import ProxyFix\n"
    (tmp_path / "app.py").write_text(f"{code}app = ProxyFix(witness.wsgi, x_for={hops})")
    with Up("--port=0", "--wsgi=app:app", cwd=tmp_path, env={"PYTHONPATH": str(APPS)}).wait_ready() as up:
        assert seen_through(up, REQUESTS["proxied"])["REMOTE_ADDR"] == "192.0.2.1"


def test_the_proxy_protocol_is_taken_from_trusted_peers_only():
    text = b"PROXY TCP4 192.0.2.7 192.0.2.8 5000 80\r\n"
    binary = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0f" + bytes([192, 0, 2, 9, 192, 0, 2, 8, 1, 1, 0, 80]) + b"\4\0\0"
    flags = "--port=0", "--wsgi=witness:wsgi", "--proxy-protocol", "--trust-proxy=127.0.0.1"
    with Up(*flags, cwd=APPS).wait_ready() as up:
        headers = {text: "192.0.2.7", binary: "192.0.2.9", b"PROXY UNKNOWN\r\n": "127.0.0.1"}
        for header, client in headers.items():
            assert seen_through(up, header + REQUESTS["proxied"].replace(b"-For", b""))["REMOTE_ADDR"] == client
        assert ask(address_of(up), text + REQUESTS["plain"], "127.0.0.2").status in (400, 501)
        for bad in b"", text.replace(b"192", b"999"), binary.replace(b"\x21", b"\x55"):
            with pytest.raises(ConnectionError):
                ask(address_of(up), bad + REQUESTS["plain"])
        assert "Traceback" not in up.log
