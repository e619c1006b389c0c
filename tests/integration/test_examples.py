"""The examples of docs/operate/applications.md, behind the flags that it gives."""

import asyncio
import json
import subprocess
import sys
from pathlib import Path

from tests.integration.peers import settled
from tests.integration.processes import free_port, until

EXAMPLES = Path(__file__).parents[2] / "examples"


async def test_the_flask_apps_cheap_route_passes_its_heavy_one_with_no_size_given(start, send):
    worker = start.worker("--wsgi=flask_app:app", "--processes=3", cwd=EXAMPLES)
    dispatcher = start.dispatcher([worker], "--heartbeat-timeout=30")
    assert json.loads((await send(dispatcher, path="/products/1")).data) == {"product": 1, "price": 11}
    forecast = json.loads((await send(dispatcher, path="/products/1/forecast")).data)
    assert forecast["low"] < 11 < forecast["high"]

    heavy = [send(dispatcher, path=f"/products/{number}/forecast") for number in range(2, 32)]
    await until(lambda: worker.status()["jobs"] > 20)
    assert (await send(dispatcher, path="/products/99")).status == 200
    assert sum(each.done() for each in heavy) < 20


async def test_the_streaming_backend(start, client, send):
    port = free_port()
    server = subprocess.Popen([sys.executable, EXAMPLES / "streaming_backend.py", str(port)])
    start.callback(server.wait)
    start.callback(server.kill)
    flags = "--backend-slots=1", "--health-path=/health", "--size-from=json:field=max_tokens"
    dispatcher = start.dispatcher([], f"--backend=http://127.0.0.1:{port}", *flags, "--heartbeat-timeout=30")
    await until(lambda: dispatcher.status()["workers"][0]["state"] == "up")
    path, chat = "/v1/chat/completions", {"model": "any", "messages": [{"role": "user", "content": "to be"}]}

    def ask(**fields):
        return send(dispatcher, path=path, method="POST", json=chat | fields)

    async with client.post(dispatcher.url + path, json=chat | {"max_tokens": 100_000, "stream": True}) as endless:
        assert endless.content_type == "text/event-stream"
        assert b'"to "' in await endless.content.readline()
        streamed, whole = ask(max_tokens=3, stream=True), ask(max_tokens=3)
        await until(lambda: dispatcher.status()["held_jobs"] == 2)

    *events, done = (each.removeprefix(b"data: ") for each in (await streamed).data.strip().split(b"\n\n"))
    assert [json.loads(each)["choices"][0]["delta"].get("content") for each in events] == [
        "to ",
        "be ",
        "to ",
        None,
    ]
    assert done == b"[DONE]"
    assert json.loads((await whole).data)["choices"][0]["message"]["content"] == "to be to "
    refused = await ask(max_tokens="many")
    assert refused.status == 400 and "max_tokens" in json.loads(refused.data)["error"]["message"]


async def test_the_minimal_worker_serves_a_real_dispatcher(start, send):
    port, program, secret = free_port(), EXAMPLES / "minimal_worker.py", {"SIZEWISE_SECRET": "s3cret"}
    assert len(program.read_text().splitlines()) <= 40 and "sizewise" not in program.read_text()
    server = subprocess.Popen([sys.executable, program, str(port)], env=secret)
    start.callback(server.wait)
    start.callback(server.kill)
    dispatcher = start.dispatcher([f"127.0.0.1:{port}"], env=secret)
    await until(lambda: dispatcher.status()["ready"])
    counts = 0, 3, 100_000
    answers = await asyncio.gather(*(send(dispatcher, method="POST", data=b"word " * n) for n in counts))
    assert [each.data for each in answers] == [b"%d words\n" % n for n in counts]
    await settled(dispatcher)
    assert not start.dispatcher([f"127.0.0.1:{port}"]).status()["ready"]
