"""Two dispatchers and four workers, each on a host of its own, with the secret, TLS and discovery by DNS."""

import contextlib
import json
import secrets
import subprocess
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path

from benchmarks.hosts.network import Network
from benchmarks.support.peers import find
from tests.integration.processes import Process

DISPATCHERS = "10.9.0.11", "10.9.0.12"
WORKERS = "10.9.0.21", "10.9.0.22", "10.9.0.23", "10.9.0.24"
_NAME = "workers.test"


class Site(contextlib.ExitStack):
    def __init__(self, folder: Path, work: str) -> None:
        super().__init__()
        self._folder, self._work, self.ledger = folder, work, folder / "ledger"
        self.network = self.enter_context(Network(folder))
        self.workers: list[str] = []
        self.processes: dict[str, Process] = {}
        self._prefixes: dict[str, list[str]] = {}
        self.ledger.touch()
        (folder / "secret").write_text(secrets.token_hex())
        key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
        command = f"openssl req -x509 {key} -days 2 -subj /CN={_NAME} -addext subjectAltName=DNS:{_NAME}"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        for address in WORKERS:
            self.start_worker(address)
        for address in DISPATCHERS:
            self.start_dispatcher(address)

    def start_worker(self, address: str) -> None:
        """Its HTTP port is for HAProxy."""
        tls = f"--tls-cert={self._folder}/cert.pem", f"--tls-key={self._folder}/key.pem"
        ports = f"--listen={address}:9000", f"--http={address}:8443", "--insecure"
        self._start(address, "worker", "--wsgi=benchmarks.hosts.app:app", f"--size-is={self._work}", *ports, *tls)
        self.workers.append(address)
        self.network.publish({_NAME: self.workers})

    def start_dispatcher(self, address: str) -> None:
        flags = f"--listen={address}:8080", f"--worker=dns:{_NAME}:9000", f"--upstream-ca={self._folder}/cert.pem"
        self._start(address, "dispatcher", *flags)

    def _start(self, address: str, *words: str) -> None:
        self._prefixes[address] = prefix = self.network.boot(address)
        flags = f"--secret-file={self._folder}/secret", f"--admin={address}:9100"
        process = Process(*words, *flags, prefix=prefix, env={"WORK": self._work, "LEDGER": str(self.ledger)})
        self.callback(process.close)
        self.processes[address] = process.wait_ready()

    def power_off(self, address: str) -> None:
        self.network.power_off(address)
        del self.processes[address]
        if address in self.workers:
            self.workers.remove(address)  # DNS goes on naming it until another worker starts.

    def unsettled(self, patience: float = 20) -> list[str]:
        """Waits for every count to be zero and every link to be up. Returns what still is not."""
        deadline = time.monotonic() + patience
        while (left := list(self._unsettled())) and time.monotonic() < deadline:
            time.sleep(0.2)
        return left

    def _unsettled(self) -> Iterator[str]:
        for address, process in self.processes.items():
            status = process.status()
            if address in DISPATCHERS:
                wanted = {"jobs": 0, "held_jobs": 0, "queued_bytes": 0}
                views = [(each["state"], each["jobs"]) for each in status["workers"]]
                if views != [("up", 0)] * len(self.workers):
                    yield f"{address} sees {json.dumps(views)}"
            else:
                wanted = {"jobs": 0, "dispatchers": len(DISPATCHERS)}
            yield from (f"{address} has {key} {status[key]}" for key in wanted if status[key] != wanted[key])

    @contextlib.contextmanager
    def haproxy(self) -> Iterator[list[str]]:
        """On each dispatcher's host, in front of the same workers, also with TLS. Gives the URLs."""
        lines = [
            *("global", "nbthread 1", "maxconn 4000", "defaults", "mode http"),
            *("timeout connect 10s", "timeout client 1m", "timeout server 1m"),
            *("listen all", "bind :8000", "balance leastconn", "http-reuse always"),
            *(f"server s{n} {each}:8443 ssl verify none" for n, each in enumerate(self.workers)),
        ]
        (file := self._folder / "haproxy.cfg").write_text("\n".join(lines) + "\n")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with contextlib.ExitStack() as stack:
            for address in DISPATCHERS:
                command = [*self._prefixes[address], find("haproxy"), "-db", "-f", str(file)]
                stack.callback((process := stack.enter_context(subprocess.Popen(command))).kill)
                while process.poll() is None:
                    with contextlib.suppress(OSError):
                        direct.open(urllib.request.Request(f"http://{address}:8000", headers={"Job-Size": "0"}))
                        break
            yield [f"http://{address}:8000" for address in DISPATCHERS]
