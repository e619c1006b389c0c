"""What an application may expect of a WSGI server, behind a proxy too."""

import json

import pytest

from tests.integration.mirrors import Gate
from tests.integration.peers import connect, holding

APP = """
import io, pathlib, sys, time, flask
def make(name, *, level=0):
    app = flask.Flask(__name__)
    @app.get("/cart")
    def cart():
        url = flask.url_for("cart", _external=True)
        return {"made": [name, level], "url": url, "client": flask.request.remote_addr}
    @app.get("/later")
    def later():
        response, gate = flask.make_response("now"), pathlib.Path(flask.request.args["gate"])
        @response.call_on_close
        def wait():
            while not gate.exists():
                time.sleep(0.01)
            gate.with_suffix(".finished").touch()
        return response
    @app.get("/file")
    def file():
        assert "wsgi.file_wrapper" in flask.request.environ
        return flask.send_file("data")
    return app
"""
DJANGO = """
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path
settings.configure(
    ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="k", SECURE_SSL_REDIRECT=True,
    SECURE_PROXY_SSL_HEADER=("HTTP_X_FORWARDED_PROTO", "https"),
    MIDDLEWARE=["django.middleware.security.SecurityMiddleware"],
)
urlpatterns = [path("", lambda request: HttpResponse())]
application = get_wsgi_application()
"""


@pytest.fixture
def serve(start, tmp_path):
    (tmp_path / "site_of_mine.py").write_text(APP)
    flag = "--wsgi=site_of_mine:make('a/b', level=2)"
    return lambda *flags, **options: start.worker(flag, "--http=0", *flags, cwd=tmp_path, **options)


@pytest.mark.parametrize("given", ["flag", "variable"])
async def test_a_root_path_and_a_factorys_arguments(serve, job, given):
    worker = serve("--root-path=/shop/") if given == "flag" else serve(env={"SCRIPT_NAME": "/shop"})
    for path in ("/shop/cart", "/cart"):  # A proxy may have taken the root off.
        answer = json.loads((await job(worker, path=path)).data)
        assert (answer["made"], answer["url"]) == (["a/b", 2], f"{worker.url}/shop/cart")
    assert (await job(worker, path="/shopcart")).status == 404


@pytest.mark.parametrize("direct", [False, True])
async def test_the_client_does_not_wait_for_close(start, serve, job, tmp_path, direct):
    worker, gate = serve("--on-hangup=interrupt"), Gate(tmp_path / "gate")
    assert (
        await job(worker if direct else start.dispatcher([worker]), path=f"/later?gate={gate.path}")
    ).data == b"now"
    assert not gate.finished
    gate.open()
    await holding(worker, 0)
    assert gate.finished


async def test_a_file_and_a_range_of_it(serve, job, tmp_path):
    (tmp_path / "data").write_bytes(data := bytes(range(256)) * 1000)
    worker = serve()
    assert (await job(worker, path="/file")).data == data
    assert (await job(worker, path="/file", headers={"Range": "bytes=70000-70009"})).data == data[70000:70010]


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("trusted", [False, True])
async def test_only_a_trusted_proxy_sets_the_scheme_and_the_client(start, serve, job, direct, trusted):
    flags = [] if trusted else ["--trust-proxy=10.0.0.0/8"]
    front = serve(*flags) if direct else start.dispatcher([serve()], *flags)
    headers = {"X-Forwarded-For": "203.0.113.9, 192.0.2.1", "X-Forwarded-Proto": "https"}
    answer = json.loads((await job(front, path="/cart", headers=headers)).data)
    assert (answer["url"][:5], answer["client"]) == (("https", "192.0.2.1") if trusted else ("http:", "127.0.0.1"))


async def test_django_behind_a_proxy_that_ends_tls_does_not_redirect_for_ever(start, job, tmp_path):
    (tmp_path / "secure.py").write_text(DJANGO)
    dispatcher = start.dispatcher([start.worker("--wsgi=secure", cwd=tmp_path)])
    assert (await job(dispatcher, headers={"X-Forwarded-Proto": "https"}, allow_redirects=False)).status == 200
    assert (await job(dispatcher, allow_redirects=False)).status == 301


PLAIN = """
import json, os, time
def app(environ, start_response):
    write = start_response("200 OK", [])
    if environ["PATH_INFO"] == "/twice":
        start_response("201 Created", [])
    elif environ["PATH_INFO"] == "/head":
        write(b"")
        time.sleep(600)
    elif environ["PATH_INFO"] == "/pipe":
        reading, writing = os.pipe()
        os.write(writing, b"tick")
        return environ["wsgi.file_wrapper"](open(reading, "rb"), 4)
    return [f"{environ['SERVER_PROTOCOL']} {environ['REMOTE_PORT']}".encode()]
async def asgi(scope, receive, send):
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": b"%s:%d" % (scope["server"][0].encode(), scope["server"][1])})
"""


async def test_the_small_print(start, client, job, tmp_path):
    (tmp_path / "plain.py").write_text(PLAIN)
    front = start.dispatcher([start.worker("--wsgi=plain:app", cwd=tmp_path)])
    assert (await job(front, path="/twice")).status == 500
    async with client.get(f"{front.url}/head") as response:
        assert response.status == 200
    async with client.get(f"{front.url}/pipe") as response:
        assert await response.content.readexactly(4) == b"tick"
    with connect(front.address) as old:
        old.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert old.makefile("rb").read().endswith(b"HTTP/1.0 %d" % old.getsockname()[1])


async def test_an_asgi_application_is_told_the_public_address(start, job, tmp_path):
    (tmp_path / "plain.py").write_text(PLAIN)
    front = start.dispatcher([start.worker("--asgi=plain:asgi", cwd=tmp_path)])
    assert (await job(front)).data.decode() == front.address
