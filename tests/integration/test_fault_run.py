"""A short form of `benchmarks.failures.faults`, and proof that its client notices a wrong answer."""

import asyncio
import json

import pytest

from benchmarks.failures import deploys, faults, flaky_backends


def test_every_request_gets_its_one_answer_through_random_faults(capsys):
    # Faults come so thick here that one job can meet more of them than the default allows.
    faults.main(
        "--retries=20",
        fleets=("timer",),
        requests=3000,
        rate=500,
        gap=0.2,
        workers=5,
        dispatchers=2,
        seed=1,
        json=True,
    )
    rows = json.loads(capsys.readouterr().out)
    assert [(row["ending"], row["requests"]) for row in rows if row["part"] == "endings"] == [(faults.RIGHT, 3000)]
    assert rows[0]["jobs_sent_again"] > 0


def answer(milliseconds):
    return b"HTTP/1.1 200 OK\r\nServer-Timing: service;dur=%.3f\r\nContent-Length: 0\r\n\r\n" % milliseconds


@pytest.mark.parametrize(
    ("sent", "ending", "surplus"),
    [
        (answer(1), faults.RIGHT, 0),
        (answer(1) * 2, faults.RIGHT, 1),
        (answer(2), "another request's result", 0),
        (b"HTTP/1.1 502 Bad Gateway\r\nContent-Length: 0\r\n\r\n", "status 502", 0),
        (b"", "no answer: IncompleteReadError", 0),
    ],
    ids=["right", "twice", "mixed up", "refused", "none"],
)
async def test_the_client_notices(sent, ending, surplus):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        if sent:
            writer.write(sent)
            await reader.readuntil(b"\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        client = faults.Client(f"127.0.0.1:{server.sockets[0].getsockname()[1]}")
        assert (await client.ask(microseconds=1000), await client.close()) == (ending, surplus)


def test_no_post_runs_twice_through_backends_that_misbehave(capsys):
    flaky_backends.main(requests=1000, json=True)
    runs = [row for row in json.loads(capsys.readouterr().out) if row["part"] == "runs"]
    assert len(runs) == 2 and all(row["200"] > 850 and row["throttle"] for row in runs)


def test_no_accepted_work_is_lost_to_reloads_retirements_or_stops(capsys):
    deploys.main(pieces=1, json=True)  # It exits with an error if a check is missed.
    [accepted] = [row for row in json.loads(capsys.readouterr().out) if row["part"] == "accepted"]
    assert accepted["executor"] and accepted["task"]
