"""An ASGI application that shows what its server gives it. Run as a script, it serves itself on PORT."""

import asyncio
import json
import os

import mirror

VERSION = "first"
started = []


async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        await receive()
        started.append(os.getpid())
        await send({"type": "lifespan.startup.complete"})
        await receive()
        await send({"type": "lifespan.shutdown.complete"})
    elif scope["path"].endswith(("/scope", "/wait")):
        await asyncio.sleep(float(scope["query_string"] or 0))
        seen = {key: scope[key] for key in ("scheme", "client", "root_path", "path")}
        seen |= {"started": started, "pid": os.getpid(), "version": VERSION}
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": json.dumps(seen).encode()})
    else:
        await mirror.asgi(scope, receive, send)


if __name__ == "__main__":
    import uvicorn

    uvicorn.run(app, port=int(os.environ["PORT"]), log_level="warning")
