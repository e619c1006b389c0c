"""Discovery: from `--worker` and `--backend` to a running connector for each address."""

import asyncio
import logging
import socket
from dataclasses import dataclass, field, replace

from sizewise.config.address import Address
from sizewise.config.backends import BackendSettings
from sizewise.config.settings import DispatcherSettings
from sizewise.dispatcher.relay import Relay
from sizewise.dispatcher.upstreams.connectors import BackendConnector, WorkerConnector
from sizewise.errors import UsageError, quoted
from sizewise.http.client import Origin
from sizewise.runtime.network_errors import explain
from sizewise.wire.credentials import Credentials

log = logging.getLogger(__name__)

Connector = WorkerConnector | BackendConnector
_DNS_PERIOD = 2.0


@dataclass(frozen=True)
class Targets:
    fixed: frozenset[Connector] = frozenset()
    names: dict[Connector, str] = field(default_factory=dict)
    """Each stands for its like at every address that the name resolves to."""
    backends: tuple[BackendSettings, ...] = ()

    @classmethod
    def of(cls, settings: DispatcherSettings) -> "Targets":
        fixed, names = set[Connector](), dict[Connector, str]()
        for text in settings.worker:
            worker = WorkerConnector(address := _worker_address(text), address.host)
            if _is_name(text):
                names[worker] = address.host
            else:
                fixed.add(worker)
        try:
            backends = tuple(map(BackendSettings.parse, dict.fromkeys(settings.backend)))
            for backend in backends:
                url = backend.url.removeprefix("dns:") if _is_name(backend.url) else backend.url
                connector = BackendConnector(url, (origin := Origin(url)).name, None, backend)
                if "?" in url:
                    raise UsageError(f"it takes a URL with no query, not {quoted(url)}")
                if connector in fixed or connector in names:
                    raise UsageError(f"{url} is given twice; list all its models in one place")
                if url == backend.url:
                    fixed.add(connector)
                else:
                    names[replace(connector, address=origin.address)] = origin.address.host
        except UsageError as error:
            raise UsageError(f"--backend: {error}") from None
        return cls(frozenset(fixed), names, backends)


def _at(connector: Connector, host: str) -> Connector:
    assert connector.address
    address = Address(host, connector.address.port)
    if isinstance(connector, WorkerConnector):
        return replace(connector, address=address)
    return replace(connector, address=address, name=str(address))


def _is_name(text: str) -> bool:
    return text.startswith("dns:") and text.count(":") > 1


def _worker_address(text: str) -> Address:
    try:
        return Address.parse(text.removeprefix("dns:") if _is_name(text) else text)
    except UsageError:
        raise UsageError(f"--worker takes HOST:PORT or dns:NAME:PORT, not {quoted(text)}") from None


class Discovery:
    def __init__(self, relay: Relay, credentials: Credentials) -> None:
        self._relay, self._credentials = relay, credentials
        self._targets = Targets()
        self.connectors: dict[Connector, asyncio.Task[None]] = {}
        self._resolved: dict[str, set[str]] = {}
        self._unresolved: set[str] = set()
        self._updating = asyncio.Lock()

    async def update(self, targets: Targets | None = None) -> None:
        """The new are tried before the old are let go, so that there is no moment with neither."""
        async with self._updating:
            changed = targets is not None
            self._targets = targets = targets or self._targets
            self._resolved = {name: await self._resolve(name) for name in targets.names.values()}
            wanted = targets.fixed | {
                _at(each, at) for each, name in targets.names.items() for at in self._resolved[name]
            }
            fresh = {connector: asyncio.Event() for connector in wanted - self.connectors.keys()}
            for connector, tried in fresh.items():
                self.connectors[connector] = asyncio.create_task(
                    connector.keep(self._relay, self._credentials, tried)
                )
            for tried in fresh.values():
                await tried.wait()
            settings = {each: each.settings for each in wanted if isinstance(each, BackendConnector)}
            for connector in self.connectors if changed else ():
                if isinstance(connector, BackendConnector) and connector in settings:
                    connector.configure(settings[connector])
            if gone := [self.connectors.pop(connector) for connector in self.connectors.keys() - wanted]:
                for task in gone:
                    task.cancel()
                await asyncio.wait(gone)
                for name in self._relay.upstreams.problems.keys() - {connector.name for connector in wanted}:
                    del self._relay.upstreams.problems[name]

    async def follow_names(self) -> None:
        while True:
            await asyncio.sleep(_DNS_PERIOD)
            if self._targets.names:
                await self.update()

    async def _resolve(self, name: str) -> set[str]:
        """If the name service fails, the last answer stands."""
        try:
            async with asyncio.timeout(_DNS_PERIOD):
                found = await asyncio.to_thread(socket.getaddrinfo, name, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            if name not in self._unresolved:
                log.warning("cannot resolve %s: %s", name, explain(error))
            self._unresolved.add(name)
            return self._resolved.get(name, set())
        self._unresolved.discard(name)
        # A worker with an address of each family would count twice.
        found = [each for each in found if each[0] == socket.AF_INET] or found
        return {str(each[4][0]) for each in found}
