"""A FastAPI page that says ok."""

from fastapi import FastAPI

app = FastAPI()


@app.get("/")
async def ok():
    return "ok"
