"""A Flask page that says ok, and a view that counts an upload's bytes."""

from flask import Flask, request

app = Flask(__name__)


@app.get("/")
def ok():
    return "ok"


@app.put("/upload")
def upload():
    return str(sum(map(len, iter(lambda: request.stream.read(2**16), b""))))
