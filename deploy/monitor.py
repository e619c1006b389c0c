"""`--monitor`: the live page, Prometheus and Grafana, on loopback. Their data lasts as long as the cluster."""

import json
import shutil
import socket
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path

from cyclopts import Group, Parameter

from sizewise.config.address import LOOPBACK, Address
from sizewise.config.clusterfile import reachable
from sizewise.config.setting_types import Port
from sizewise.deploy.launching.launcher import Launcher
from sizewise.deploy.launching.member import Member, replace_text
from sizewise.deploy.launching.tether import GRACE
from sizewise.deploy.summary import row, url
from sizewise.errors import SizewiseError, UsageError, needing_full_install
from sizewise.runtime.network_errors import explain

_SHIPPED = Path(__file__).resolve().parent
_GET_PROMETHEUS = "not installed; get it with `apt install prometheus`"
_GET_GRAFANA = "not installed; get it from https://grafana.com/grafana/download"


@Parameter(name="*", group=Group("Monitoring", sort_key=4))
@dataclass(frozen=True, kw_only=True)
class MonitorOptions:
    monitor: bool = False
    """Give every process an admin port, and serve the live page. Start Prometheus and Grafana too, if they
    are installed."""
    prometheus_port: Port | None = None
    """Prometheus's port; if not given, 9090 or else a free one. It implies --monitor."""
    grafana_port: Port | None = None
    """Grafana's port; if not given, 3000 or else a free one. It implies --monitor."""

    @property
    def wanted(self) -> bool:
        return self.monitor or self.prometheus_port is not None or self.grafana_port is not None


class _Server(Member):
    grace = GRACE

    def __init__(self, name: str, address: Address, ready_path: str, command: Sequence[str]) -> None:
        super().__init__(name)
        self._arguments = ["sizewise.deploy.launching.tether", str(address), ready_path, *command]

    def arguments(self) -> list[str]:
        return self._arguments


class Monitor:
    def __init__(self, launcher: Launcher, options: MonitorOptions) -> None:
        self._launcher, self._options = launcher, options
        self._folder = launcher.folder / "prometheus"
        self.addresses: dict[str, Address] = {}
        self.lines: list[str] = []
        """For the user: where each server is, or why it is not there."""

    async def start(self, stack: AsyncExitStack) -> None:
        if not self._options.wanted:
            return
        self.lines.append(row("live page", await self._start_page(stack)))
        if not (program := shutil.which("prometheus")):
            self.lines.append(row("Prometheus", _GET_PROMETHEUS))
            return
        shutil.copytree(_SHIPPED / "prometheus", self._folder, copy_function=shutil.copyfile)
        self._folder.chmod(0o700)  # The package's own folder may be read-only.
        self.addresses["prometheus"] = at = _address("Prometheus", self._options.prometheus_port, usual=9090)
        self.refresh()
        await self._launcher.add(_prometheus(program, at, self._folder))
        self.lines.append(row("Prometheus", url(at)))
        self.lines.append(row("Grafana", await self._start_grafana(at)))

    async def _start_page(self, stack: AsyncExitStack) -> str:
        try:
            with needing_full_install("it"):
                from sizewise.deploy.watch.command import watching
        except UsageError as error:
            return f"not running: {error}"
        page = watching(lambda: [reachable(each.addresses["admin"]) for each in self._launcher.dispatchers])
        self.addresses["watch"] = await stack.enter_async_context(page)
        return url(self.addresses["watch"])

    def refresh(self) -> None:
        """Tell Prometheus what to scrape. A process goes by the address that it serves on, as in `Job-Worker`."""
        if "prometheus" in self.addresses:
            targets = [
                {
                    "targets": [str(reachable(member.addresses["admin"]))],
                    "labels": {"job": f"sizewise-{kind}", "instance": str(member.addresses["listen"])},
                }
                for kind, tier in (("dispatcher", self._launcher.dispatchers), ("worker", self._launcher.workers))
                for member in tier
            ]
            replace_text(self._folder / "targets.json", json.dumps(targets))

    async def _start_grafana(self, prometheus: Address) -> str:
        if not (command := _find_grafana()):
            return _GET_GRAFANA
        at = _address("Grafana", self._options.grafana_port, usual=3000)
        try:
            await self._launcher.add(_grafana(command, at, self._launcher.folder / "grafana", prometheus))
        except SizewiseError as error:
            return f"not running: {error}"
        self.addresses["grafana"] = at
        return url(at)


def _address(name: str, port: int | None, usual: int) -> Address:
    """A port that is free now. The machine's own Prometheus or Grafana often has the usual one."""
    try:
        with socket.create_server((LOOPBACK, usual if port is None else port)) as probe:
            return Address(*probe.getsockname())
    except OSError as error:
        if port is None:
            return _address(name, 0, usual)
        raise SizewiseError(f"{name}: cannot listen on {LOOPBACK}:{port}: {explain(error)}") from None


def _prometheus(program: str, at: Address, folder: Path) -> _Server:
    flags = {
        "config.file": folder / "local.yml",
        "storage.tsdb.path": folder / "data",
        "storage.tsdb.retention.time": "1d",
        "web.listen-address": at,
        "log.level": "error",
    }
    return _Server("Prometheus", at, "/-/ready", [program, *(f"--{k}={v}" for k, v in flags.items())])


def _find_grafana() -> list[str] | None:
    """Grafana needs to be told its home: the folder that holds its defaults and its web pages."""
    for name, *verb in (("grafana", "server"), ("grafana-server",)):
        if program := shutil.which(name):
            prefix = Path(program).resolve().parent.parent
            for home in (prefix, prefix / "share/grafana", Path("/usr/share/grafana")):
                if (home / "conf/defaults.ini").exists():
                    return [program, *verb, f"--homepath={home}"]
    return None


def _grafana(command: Sequence[str], at: Address, folder: Path, prometheus: Address) -> _Server:
    shipped = _SHIPPED / "grafana"
    variables = {
        "GF_SERVER_HTTP_ADDR": at.host,
        "GF_SERVER_HTTP_PORT": at.port,
        "GF_PATHS_DATA": folder,
        "GF_PATHS_LOGS": folder / "logs",
        "GF_PATHS_PLUGINS": folder / "plugins",
        "GF_PATHS_PROVISIONING": shipped / "provisioning",
        "GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH": shipped / "dashboards/sizewise.json",
        "DASHBOARDS_PATH": shipped / "dashboards",
        "PROMETHEUS_URL": f"http://{prometheus}",
    }
    assignments = (f"{name}={value}" for name, value in variables.items())
    return _Server("Grafana", at, "/api/health", ["env", *assignments, *command, f"--config={shipped}/grafana.ini"])
