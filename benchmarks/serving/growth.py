"""What the pool's growth does to a real PostgreSQL, beside gunicorn with the 2 × cores + 1 workers that it advises.

    python -m benchmarks.serving.growth

In the first part, Django with its connection pool gets 20 requests a second, and their table is locked for 5 s.
In the second, the database allows 20 connections, and 40 clients send queries of 50 ms for 10 s.
"""

import asyncio
import tempfile
import time
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import cyclopts
import psycopg

from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.servers import APPS, CORES, postgresql, python, rounded, serving, sizewise

SERVERS = {
    "Sizewise": sizewise("--wsgi=pooled:app"),
    "gunicorn": python("gunicorn", f"--workers={2 * CORES + 1}", "--bind=127.0.0.1:{port}", "pooled:app"),
}


async def get(session: aiohttp.ClientSession, url: str) -> tuple[float, float, bool]:
    """When it began and ended, and whether it failed."""
    began = time.monotonic()
    async with session.get(url) as response:
        await response.read()
    return began, time.monotonic(), response.status != 200


async def locked(session: aiohttp.ClientSession, url: str, address: str) -> Row:
    with psycopg.connect(address) as locker, psycopg.connect(address, autocommit=True) as counter:
        stock, others, peak = [], [], 0
        for tick in range(200):
            if tick == 40:
                locker.execute("lock table stock")
            elif tick == 140:
                locker.commit()
            stock.append(asyncio.create_task(get(session, f"{url}/stock")))
            others += [asyncio.create_task(get(session, url))] if tick % 5 == 0 else []
            [count] = counter.execute("select count(*) from pg_stat_activity where usename = 'web'").fetchone()
            peak = max(peak, count)
            await asyncio.sleep(0.05)
    stock, others = await asyncio.gather(*stock), await asyncio.gather(*others)
    slowest = max(ended - began for began, ended, _ in others)
    return {"connections": peak, "errors": sum(each[2] for each in stock + others), "slowest_other_s": slowest}


async def limited(session: aiohttp.ClientSession, url: str, _: str) -> Row:
    answers, start = [], time.monotonic()

    async def client() -> None:
        while time.monotonic() < start + 10:
            answers.append(await get(session, f"{url}/slow"))

    await asyncio.gather(*(client() for _ in range(40)))
    errors = [ended - start for _, ended, failed in answers if failed]
    return {"answers": len(answers), "errors": len(errors), "last_error_s": max(errors, default=0.0)}


async def run(part, url: str, address: str) -> Row:
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        return await part(session, url, address)


def main(json: bool = False) -> None:
    tables = {}
    with tempfile.TemporaryDirectory() as folder, postgresql(Path(folder)) as address:
        with psycopg.connect(address, autocommit=True) as admin:
            admin.execute("create role web login; create role few login connection limit 20")
            admin.execute("grant select on stock to web")
        port = str(urlsplit(address).port)
        for part, variables in (locked, {"ROLE": "web", "POOL": "1"}), (limited, {"ROLE": "few"}):
            rows = tables[part.__name__] = []
            for name, command in SERVERS.items():
                with serving(command, APPS, DATABASE_PORT=port, **variables) as server:
                    rows.append({"server": name, **rounded(asyncio.run(run(part, server.url, address)))})
    (ours, theirs), few = tables["locked"], tables["limited"][0]
    checks = [
        Check("connections ÷ gunicorn's", ours["connections"] / theirs["connections"], 2),
        Check("errors while the table is locked", ours["errors"]),
        Check("the slowest request to another route, s", ours["slowest_other_s"], 1),
        Check("share of errors with 20 connections", few["errors"] / few["answers"], 0.01),
        Check("the last of them, s", few["last_error_s"], 2),
    ]
    conclude(tables, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
