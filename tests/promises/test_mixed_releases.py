"""A worker and a dispatcher of different releases work together."""

import asyncio

import pytest

from tests.integration.mirrors import APPS
from tests.integration.peers import holding, settled
from tests.promises.released import unpack

RELEASES = "1fd9b6e", "1e85d8b", "aab59c0"
UPGRADE = {"Connection": "Upgrade", "Upgrade": "websocket"}


@pytest.fixture(scope="module", params=RELEASES)
def released(tmp_path_factory, request):
    return unpack(request.param, tmp_path_factory.mktemp("release")) or pytest.skip("this copy has no git history")


@pytest.mark.parametrize("old", ["worker", "dispatcher"])
async def test_requests_pass_whole(start, send, released, old):
    worker = start.worker(
        "--wsgi=mirror:wsgi", "--processes=2", cwd=APPS, env=released if old == "worker" else None
    )
    dispatcher = start.dispatcher([worker], env=released if old == "dispatcher" else None)
    *bodies, over_the_window = (bytes([n]) * 10**n for n in range(7))
    answers = await asyncio.gather(*(send(dispatcher, path="/echo", method="POST", data=each) for each in bodies))
    assert [each.data for each in answers] == bodies
    assert (await send(dispatcher, path="/raise")).status == 500
    await settled(dispatcher)
    assert (await send(dispatcher, path="/echo", method="POST", data=over_the_window)).data == over_the_window
    # After so large a response, a worker of 0.2 sometimes goes on counting the job, even under its own dispatcher.
    await (holding(dispatcher, 0) if old == "worker" else settled(dispatcher))


@pytest.mark.parametrize("released", ["1fd9b6e"], indirect=True)
async def test_a_released_dispatcher_serves_through_asgi_without_websockets(start, job, released):
    worker = start.worker("--asgi=mirror:asgi", cwd=APPS)
    dispatcher = start.dispatcher([worker], env=released)
    assert (await job(dispatcher, method="POST", path="/echo", data=b"whole")).data == b"whole"
    assert (await job(dispatcher, headers=UPGRADE)).status == 200


async def test_a_released_worker_answers_a_websocket_request_as_a_plain_one(start, job, released):
    worker = start.worker("--wsgi=mirror:wsgi", "--processes=2", cwd=APPS, env=released)
    assert (await job(start.dispatcher([worker]), headers=UPGRADE)).status == 200


async def test_workers_and_dispatchers_of_all_three_releases_form_one_site(start, send, tmp_path_factory):
    releases = [
        unpack(each, tmp_path_factory.mktemp("release")) or pytest.skip("no git history") for each in RELEASES
    ]
    secret, flags = {"SIZEWISE_SECRET": "shared"}, ("--wsgi=mirror:wsgi", "--processes=2")
    variables = [each | secret for each in (*releases, {})]
    workers = [start.spawn("worker", *flags, cwd=APPS, env=each) for each in variables]
    addresses = {each.wait_ready().address for each in workers}
    for dispatcher in [start.dispatcher(workers, env=each) for each in variables]:
        unused = set(addresses)
        while unused:
            for answer in await asyncio.gather(*(send(dispatcher, "20ms", "/burn?seconds=0.02") for _ in range(6))):
                assert answer.status == 200
                unused.discard(answer.headers["Job-Worker"])
        await settled(dispatcher)
