"""Answers with the request's path, as a WSGI application and as an ASGI one."""


def wsgi(environ, start_response):
    start_response("200 OK", [("Content-Length", str(len(environ["PATH_INFO"])))])
    return [environ["PATH_INFO"].encode()]


async def asgi(scope, receive, send):
    if scope["type"] == "http":
        headers = [(b"content-length", b"%d" % len(scope["raw_path"]))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": scope["raw_path"]})
