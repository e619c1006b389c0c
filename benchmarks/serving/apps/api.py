"""A FastAPI application with a cheap route, a CPU-heavy one, one that waits, a download, and a WebSocket."""

import asyncio

from fastapi import FastAPI, WebSocket
from fastapi.responses import StreamingResponse

app = FastAPI()


@app.get("/cheap")
async def cheap():
    return {"price": 10}


@app.get("/heavy")
async def heavy():
    return {"forecast": sum(n * n % 7 for n in range(2_500_000))}


@app.get("/wait")
async def wait():
    await asyncio.sleep(0.2)


@app.get("/download")
async def download():
    async def pieces():
        for _ in range(1000):
            yield bytes(2**16)

    return StreamingResponse(pieces())


@app.websocket("/socket")
async def echo(socket: WebSocket):
    await socket.accept()
    async for text in socket.iter_text():
        await socket.send_text(text)
