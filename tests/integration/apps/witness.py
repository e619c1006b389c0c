"""Answers with what it saw of the request, for comparing servers."""

import json
import logging

ENVIRON = (
    "REQUEST_METHOD SCRIPT_NAME PATH_INFO QUERY_STRING RAW_URI SERVER_PROTOCOL wsgi.url_scheme REMOTE_ADDR"
).split()
SCOPE = "method scheme path raw_path query_string root_path http_version".split()


def _answer(path, seen):
    if path == "/accel":
        return [("X-Accel-Redirect", "/private/file"), ("Content-Length", "1000")], b""
    body = json.dumps(seen, default=repr).encode()
    return [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2"), ("Content-Length", str(len(body)))], body


def wsgi(environ, start_response):
    logging.getLogger("gunicorn.error").info("a line of the application")
    seen = {key: value for key, value in environ.items() if key in ENVIRON or key.startswith(("HTTP_", "CONTENT_"))}
    headers, body = _answer(environ["PATH_INFO"], {**seen, "body": environ["wsgi.input"].read()})
    start_response("200 OK", headers)
    return [body]


async def asgi(scope, receive, send):
    if scope["type"] != "http":
        return
    logging.getLogger("uvicorn.error").info("a line of the application")
    seen, more = {**{key: scope[key] for key in SCOPE}, "client": scope["client"][0], "body": b""}, True
    for name, value in scope["headers"]:
        seen.setdefault("HTTP_" + name.decode().upper().replace("-", "_"), []).append(value)
    while more:
        message = await receive()
        seen["body"], more = seen["body"] + message["body"], message.get("more_body")
    headers, body = _answer(scope["path"], seen)
    encoded = [(name.encode(), value.encode()) for name, value in headers]
    await send({"type": "http.response.start", "status": 200, "headers": encoded})
    await send({"type": "http.response.body", "body": body})
