"""Subsets, with real links."""

import asyncio
import signal

from tests.integration.peers import settled
from tests.integration.processes import until


async def test_subsets_cover_the_workers_and_follow_deaths(start, job):
    workers = {each.address: each for each in start.workers(4, "--task=timer")}
    first, second = (start.dispatcher(workers, "--subset=1") for _ in "12")

    def subsets():
        return [set(each.status()["subset"]) for each in (first, second)]

    await until(lambda: set.union(*(found := subsets())) == set(workers) and sum(map(len, found)) <= 5)
    small, large = sorted((first, second), key=lambda each: len(each.status()["subset"]))
    subset = set(small.status()["subset"])
    answers = await asyncio.gather(*(job(small, "5ms") for _ in range(10)))
    assert {each.headers["Job-Worker"] for each in answers} == subset
    assert 'sizewise_link_messages_total{kind="place"} 0' not in (metrics := small.get("/metrics"))
    assert f"sizewise_subset_workers {len(subset)}" in metrics

    retried = asyncio.create_task(job(small, "300ms"))
    await until(lambda: small.status()["jobs"] or retried.done())
    for name in subset:
        workers.pop(name).signal(signal.SIGKILL)
    assert (await retried).status == 200
    large.signal(signal.SIGKILL)
    await until(lambda: set(small.status()["subset"]) == set(workers))
    await settled(small)
