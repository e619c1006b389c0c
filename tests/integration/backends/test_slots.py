"""Slots under any policy, the routes that need none, and models by their other names."""

import json

import pytest

from tests.integration.backends.mocks import enqueue, statuses
from tests.integration.processes import until

OWN = """
from sizewise.dispatcher.policies import Policy
from sizewise.worker.schedulers import Ranked
class First(Policy):
    def choose(self, job, workers, now, rng):
        return workers[0]
class Largest(Ranked):
    def rank(self, job):
        return -job.size
"""


@pytest.mark.parametrize(
    ("flag", "order"),
    [("--policy=mine:First", "2s 3s 1s"), ("--policy=jsq", "2s 3s 1s"), ("--scheduler=mine:Largest", "3s 2s 1s")],
)
async def test_slots_hold_under_every_policy(front, backend, send, tmp_path, monkeypatch, flag, order):
    (tmp_path / "mine.py").write_text(OWN)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    dispatcher = await front([backend], "--backend-slots=1", flag)
    running = send(dispatcher, "1s", "/hold/running")
    await until(lambda: backend.held)
    waiting = await enqueue(dispatcher, send, ["2s", "3s", "1s"])
    assert backend.seen == ["running"]
    await backend.release("running")
    assert await statuses([running, *waiting]) == [200] * 4 and backend.seen[1:] == order.split()


async def test_a_route_that_has_been_quick_passes_a_generation(front, backend, send):
    dispatcher = await front([backend], "--backend-slots=auto")
    for _ in range(60):  # Enough to make up for one that the machine has delayed.
        await send(dispatcher, None, "/tokenize", method="POST")
    running = send(dispatcher, None, "/hold/running", method="POST")
    await until(
        lambda: (
            backend.held
            and min(job["arrived"] for job in dispatcher.status()["timeline"] if "ended" not in job) < -0.6
        )
    )
    for method, path in ("POST", "/tokenize"), ("HEAD", "/"), ("OPTIONS", "/v1/chat/completions"):
        assert (await send(dispatcher, None, path, method=method)).status == 200
    second = send(dispatcher, None, "/hold/running", method="POST")
    await until(lambda: dispatcher.status()["held_jobs"] == 1)
    for _ in range(2):
        await backend.release("running")
    assert await statuses([running, second]) == [200, 200]


async def test_a_model_is_found_by_its_escaped_name_and_without_its_tag(front, backend, send):
    dispatcher = await front([backend], prefix="#models=org/m&models=llama3.2:latest&models=phi")
    assert (await send(dispatcher, None, "/v1/models/org%2Fm")).status == 200
    for model, status in ("llama3.2", 200), ("phi:latest", 200), ("phi:mini", 404):
        assert (await send(dispatcher, None, "/api/chat", method="POST", json={"model": model})).status == status
    tags = json.loads((await send(dispatcher, None, "/api/tags")).data)
    assert [each["name"] for each in tags["models"]] == ["org/m:latest", "llama3.2:latest", "phi:latest"]
    assert all(len(each["digest"]) >= 12 for each in tags["models"])  # `ollama list` shows the first twelve.
