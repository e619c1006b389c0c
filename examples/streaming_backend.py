"""A stand-in for an inference server: it takes OpenAI-style chat requests, and answers one at a time.

    python examples/streaming_backend.py PORT

There is no model. It repeats the last message's words for `max_tokens` tokens. See docs/operate/applications.md.
"""

import argparse
import asyncio
import itertools
from collections.abc import AsyncIterator
from typing import Annotated

import msgspec
from aiohttp import web

SECONDS_PER_TOKEN = 0.01
MODEL = web.AppKey("model", asyncio.Lock)


class Message(msgspec.Struct):
    role: str
    content: str


class Chat(msgspec.Struct):
    messages: Annotated[list[Message], msgspec.Meta(min_length=1)]
    max_tokens: Annotated[int, msgspec.Meta(ge=1, le=100_000)] = 16
    stream: bool = False


async def generate(chat: Chat) -> AsyncIterator[str]:
    words = chat.messages[-1].content.split() or ["..."]
    for word in itertools.islice(itertools.cycle(words), chat.max_tokens):
        await asyncio.sleep(SECONDS_PER_TOKEN)
        yield f"{word} "


def event(delta: dict[str, str], finish_reason: str | None = None) -> bytes:
    choice = {"index": 0, "delta": delta, "finish_reason": finish_reason}
    return b"data: %s\n\n" % msgspec.json.encode({"object": "chat.completion.chunk", "choices": [choice]})


async def complete(request: web.Request) -> web.StreamResponse:
    try:
        chat = msgspec.json.decode(await request.read(), type=Chat)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        return web.json_response({"error": {"type": "invalid_request_error", "message": str(error)}}, status=400)
    async with request.app[MODEL]:
        return await stream(chat, request) if chat.stream else await whole(chat)


async def whole(chat: Chat) -> web.Response:
    message = {"role": "assistant", "content": "".join([token async for token in generate(chat)])}
    choice = {"index": 0, "message": message, "finish_reason": "length"}
    return web.json_response({"object": "chat.completion", "choices": [choice]})


async def stream(chat: Chat, request: web.Request) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    await response.prepare(request)
    async for token in generate(chat):
        await response.write(event({"content": token}))
    await response.write(event({}, "length") + b"data: [DONE]\n\n")
    return response


async def health(request: web.Request) -> web.Response:
    return web.Response(text="ok\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Answer OpenAI-style chat requests, one at a time.")
    parser.add_argument("port", type=int)
    port = parser.parse_args().port
    app = web.Application()
    app[MODEL] = asyncio.Lock()
    app.add_routes([web.post("/v1/chat/completions", complete), web.get("/health", health)])
    # A client that hangs up frees the model at once.
    web.run_app(app, host="127.0.0.1", port=port, handler_cancellation=True)
