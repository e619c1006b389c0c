"""`load --replay`, and `compare` with URLs."""

import asyncio
import json
import ssl
import subprocess

import pytest
from aiohttp import web

from tests.integration.runs import run

LINE = '::1 - - [10/Oct/2024:13:00:00.{}00 +0000] "{} HTTP/1.1" 200 9 "-" "-" 1 2\n'


@pytest.fixture
async def server():
    """`await server()` gives a URL, and the requests that it has had."""
    listeners = []

    async def open_(tls=None):
        seen = []

        async def answer(request):
            if request.method != "OPTIONS":
                seen.append((request.method, request.raw_path, request.headers, await request.read()))
            await (response := web.StreamResponse()).prepare(request)
            await response.write(b"first")
            await asyncio.sleep(0.2 if "slow" in request.path else 0)
            return response

        listeners.append(
            await asyncio.get_running_loop().create_server(web.Server(answer), "127.0.0.1", 0, ssl=tls)
        )
        return f"http{'s' * bool(tls)}://127.0.0.1:{listeners[-1].sockets[0].getsockname()[1]}", seen

    yield open_
    for each in listeners:
        each.close()


async def test_both_urls_get_a_logs_safe_requests_and_nobody_else_does(server, tmp_path):
    (old, old_seen), (new, new_seen), (other, other_seen) = [await server() for _ in range(3)]
    asked = (
        "GET /items/1?a=%2F",
        "POST /pay",
        f"GET {other}/slow",
        "HEAD /items/2",
        "DELETE /items/2",
        "GET /é\\x22",
    )
    (tmp_path / "log").write_text("".join(map(LINE.format, range(9), asked)))
    out, err = await asyncio.to_thread(run, f"compare {old} {new}/v2 --replay log --json --out kept", cwd=tmp_path)
    sent = [("GET", "/items/1?a=%2F"), ("GET", "/slow"), ("HEAD", "/items/2"), ("GET", "/%C3%A9%22")]
    assert [each[:2] for each in old_seen] == sent and not other_seen
    assert [each[:2] for each in new_seen] == [(method, "/v2" + target) for method, target in sent]
    assert "2 requests are left out: 1 POST, 1 DELETE" in err
    for each in json.loads(out)["runs"]:
        routes = {route["route"]: route for route in each["routes"]}
        assert routes["GET /items/*"]["requests"] == 1
        assert 0 < routes["GET /slow"]["first_byte_mean"] < routes["GET /slow"]["mean"] >= 0.2
    assert "GET /slow" in (tmp_path / "kept/report.html").read_text()


async def test_a_comparison_prints_each_routes_rows_together(server, tmp_path):
    (old, _), (new, _) = await server(), await server()
    (tmp_path / "log").write_text("".join(map(LINE.format, range(9), ("GET /slow", "GET /quick"))))
    out, _ = await asyncio.to_thread(run, f"compare {old} {new} --replay log", cwd=tmp_path)
    rows = [line.split()[1:4] for line in out.splitlines() if line.startswith("GET")]
    assert rows == [[route, url, "1"] for route in ("/slow", "/quick") for url in (old, new)]


async def test_a_file_of_requests_sends_anything_at_a_rate_over_a_private_ca(server, tmp_path):
    options = "-x509 -newkey rsa:2048 -nodes -subj /CN=x -addext subjectAltName=IP:127.0.0.1 -keyout key -out ca"
    subprocess.run(["openssl", "req", *options.split()], cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(tmp_path / "ca", tmp_path / "key")
    url, seen = await server(tls)
    requests = (
        {"target": "/chat", "body": {"model": "a"}, "headers": {"X-Key": "1", "Content-Length": 99, "Host": "b"}},
        {"method": "PUT", "target": "/file", "body_base64": "/wA="},
    )
    (tmp_path / "requests").write_text("\n".join(map(json.dumps, requests)))
    out, _ = await asyncio.to_thread(run, f"load {url} --replay requests --rate 50 --jobs 4 --ca ca", cwd=tmp_path)
    expected = [("POST", "/chat", b'{"model":"a"}')] * 2 + [("PUT", "/file", b"\xff\0")] * 2
    assert sorted((method, target, body) for method, target, _, body in seen) == expected and "PUT /file" in out
    headers = next(each[2] for each in seen if each[0] == "POST")
    assert (headers["X-Key"], headers["Content-Type"], headers["Host"]) == ("1", "application/json", url[8:])
    assert (
        "certificate"
        in (await asyncio.to_thread(run, f"load {url} --replay requests --rate 5", cwd=tmp_path, status=1))[1]
    )


@pytest.mark.parametrize(
    ("content", "command", "cause"),
    [
        ('{"target": "/a"}', "load http://127.0.0.1:1", "give --rate"),
        ('{"target": "/a"}\n{"target": "/a b"}', "load http://127.0.0.1:1", "line 2 is not a request"),
        ('{"target": "/a", "headers": {"A": "1\\r\\nB: 2"}}', "load http://127.0.0.1:1", "header is malformed"),
        ("time,size\n0,1", "load http://127.0.0.1:1", "--target-column"),
        (LINE.format(0, "POST /a"), "load http://127.0.0.1:1", "no GET or HEAD"),
        ('{"target": "/a"}', "compare http://127.0.0.1:1 default", "every setup must be a URL"),
    ],
)
def test_what_cannot_be_replayed_says_why(tmp_path, content, command, cause):
    (tmp_path / "file").write_text(content)
    assert cause in run(f"{command} --replay file", cwd=tmp_path, status=2)[1]
