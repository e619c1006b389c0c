"""`--worker dns:NAME:PORT`, against a name service that the test plays."""

import asyncio
import socket

import pytest

from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.configuration import Choices
from sizewise.dispatcher.relay import Relay
from sizewise.dispatcher.upstreams.discovery import Discovery, Targets
from sizewise.errors import UsageError
from sizewise.model.expected_traffic import expected_traffic
from sizewise.wire.credentials import Credentials
from tests.integration.peers import states
from tests.integration.processes import until


@pytest.fixture(scope="module")
def worker(shared):
    return shared.worker("--task=timer")


async def test_a_name_stands_for_its_addresses(start, job, worker):
    dispatcher = start.dispatcher([worker.address.replace("127.0.0.1", "dns:localhost")])
    assert states(dispatcher) == {worker.address: "up"}
    assert (await job(dispatcher, "1ms")).headers["Job-Worker"] == worker.address


async def test_workers_follow_the_name_and_outlast_its_failures(start, worker, monkeypatch, caplog):
    port = worker.address.rpartition(":")[2]
    second = start.worker("--task=timer", listen=f"127.0.0.2:{port}")
    hosts, lookups = [], []

    def resolve(name, *_, **__):
        lookups.append(name)
        if not hosts:
            raise socket.gaierror(socket.EAI_AGAIN, "no answer")
        return [(socket.AF_INET6 if ":" in host else socket.AF_INET, 0, 0, "", (host, 0)) for host in hosts]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr("sizewise.dispatcher.upstreams.discovery._DNS_PERIOD", 0.05)
    settings = DispatcherSettings(worker=(f"dns:workers.test:{port}",))
    choices = Choices.of(settings, traffic := expected_traffic(settings))
    relay = Relay(choices.policy, choices.estimator, traffic, settings)
    discovery = Discovery(relay, Credentials(DispatcherSettings()))

    async def members_after(*answer):
        hosts[:], asked = answer, len(lookups)
        await until(lambda: len(lookups) > asked + 2)
        return [view.name for view in relay.router.members]

    await discovery.update(choices.targets)
    following = asyncio.create_task(discovery.follow_names())
    try:
        assert await members_after() == []
        assert await members_after("127.0.0.1", "::1") == [worker.address]
        assert await members_after("127.0.0.1", "127.0.0.2") == [worker.address, second.address]
        assert await members_after("127.0.0.2") == [second.address]
        assert await members_after() == [second.address]
    finally:
        following.cancel()
        await discovery.update(Targets())
    assert set(lookups) == {"workers.test"}
    assert caplog.text.count("cannot resolve workers.test: no answer") == 2
    assert second.log.count("connected") == 1


@pytest.mark.parametrize("text", ["dns:name:port", "dns:a b:1", "dns:name:65536", "a" * 64 + ":1"])
def test_a_name_that_cannot_be_looked_up_is_bad_usage(text):
    with pytest.raises(UsageError, match="--worker takes HOST:PORT or dns:NAME:PORT"):
        Targets.of(DispatcherSettings(worker=(text,)))
