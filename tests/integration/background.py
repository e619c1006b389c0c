"""The fixture `send`, for requests that stay open while a test goes on."""

import asyncio

import pytest


@pytest.fixture
async def send(job):
    """Like `job`, but in a task."""
    tasks = []

    def begin(process, size=None, path="/", **options):
        tasks.append(asyncio.create_task(job(process, size=None, path=path, **options)))
        return tasks[-1]

    yield begin
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
