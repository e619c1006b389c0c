"""Cheap, heavy and database routes. `/reprice` computes while it holds the row that `/order` wants."""

import os
import threading
import time

import psycopg
from flask import Flask

app = Flask(__name__)
local = threading.local()


def database():
    if not hasattr(local, "connection"):
        local.connection = psycopg.connect(os.environ["DATABASE"], autocommit=True)
    return local.connection


def compute(seconds):
    """By CPU time, so that the load does not drift with a shared machine's pace."""
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        total = sum(n * n % 7 for n in range(2000))
    return total


@app.get("/cheap")
def cheap():
    return {"price": 10}


@app.get("/heavy")
def heavy():
    return {"forecast": compute(0.2)}


@app.get("/order")
def order():
    return {"sold": database().execute("update stock set sold = sold + 1 returning sold").fetchone()[0]}


@app.get("/reprice")
def reprice():
    with database().transaction():
        database().execute("select * from stock for update")
        database().execute("update stock set price = %s", [compute(0.3)])
    return {}
