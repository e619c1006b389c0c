"""Discovery: from `--worker` and `--backend` to a running keeper for each address."""

import asyncio
import logging
import socket
from dataclasses import dataclass

from dispatcher.relaying.relay import Relay
from dispatcher.upstreams.keepers import BackendKeeper, Credentials, WorkerKeeper
from sizewise.config.address import Address
from sizewise.config.settings import DispatcherSettings
from sizewise.errors import UsageError, quoted
from sizewise.http.client import Origin
from sizewise.runtime.process import explain

log = logging.getLogger(__name__)

Keeper = WorkerKeeper | BackendKeeper
_DNS_PERIOD = 2.0


@dataclass(frozen=True)
class Targets:
    fixed: frozenset[Keeper]
    names: frozenset[Address]
    """Each stands for a worker at every address that it resolves to."""

    @classmethod
    def of(cls, settings: DispatcherSettings) -> "Targets":
        names = {_worker_address(text) for text in settings.worker if _is_name(text)}
        addresses = {_worker_address(text) for text in settings.worker if not _is_name(text)}
        fixed: set[Keeper] = {WorkerKeeper(address, address.host) for address in addresses}
        for url in settings.backend:
            try:
                name = Origin(url).name
            except UsageError as error:
                raise UsageError(f"--backend: {error}") from None
            if "?" in url:
                raise UsageError(f"--backend takes a URL with no query, not {quoted(url)}")
            fixed.add(BackendKeeper(url, name, settings.backend_slots, settings.health_path))
        return cls(frozenset(fixed), frozenset(names))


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
        self._targets = Targets(frozenset(), frozenset())
        self.keepers: dict[Keeper, asyncio.Task[None]] = {}
        self._resolved: dict[Address, set[Keeper]] = {}
        self._unresolved: set[Address] = set()
        self._updating = asyncio.Lock()

    async def update(self, targets: Targets | None = None) -> None:
        """The new are tried before the old are let go, so that there is no moment with neither."""
        async with self._updating:
            self._targets = targets = targets or self._targets
            self._resolved = {name: await self._resolve(name) for name in targets.names}
            wanted = targets.fixed.union(*self._resolved.values())
            fresh = {keeper: asyncio.Event() for keeper in wanted - self.keepers.keys()}
            for keeper, tried in fresh.items():
                self.keepers[keeper] = asyncio.create_task(keeper.keep(self._relay, self._credentials, tried))
            for tried in fresh.values():
                await tried.wait()
            if gone := [self.keepers.pop(keeper) for keeper in self.keepers.keys() - wanted]:
                for task in gone:
                    task.cancel()
                await asyncio.wait(gone)

    async def follow_names(self) -> None:
        while True:
            await asyncio.sleep(_DNS_PERIOD)
            if self._targets.names:
                await self.update()

    async def _resolve(self, name: Address) -> set[Keeper]:
        """If the name service fails, the last answer stands."""
        try:
            async with asyncio.timeout(_DNS_PERIOD):
                found = await asyncio.to_thread(socket.getaddrinfo, name.host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            if name not in self._unresolved:
                log.warning("cannot resolve %s: %s", name.host, explain(error))
            self._unresolved.add(name)
            return self._resolved.get(name, set())
        self._unresolved.discard(name)
        # A worker with an address of each family would count twice.
        found = [each for each in found if each[0] == socket.AF_INET] or found
        return {WorkerKeeper(Address(str(each[4][0]), name.port), name.host) for each in found}
