"""Hosts on one machine: a network namespace for each, joined by a switch that delays, loses and cuts packets.

The switch is a process that passes IP packets between TUN devices, so the kernel needs no netem. Everything lies
inside namespaces of the benchmark's own, and ends with it. It needs root, iproute2 and dnsmasq.
"""

import contextlib
import fcntl
import heapq
import itertools
import multiprocessing
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection
from pathlib import Path
from random import Random

from benchmarks.support.peers import find

CLIENT, FLOODER = "10.9.0.1", "10.9.0.2"
"""The benchmark's own addresses. Their packets are never delayed or lost, but for those of DNS."""
_TUNSETIFF, _TUN_WITHOUT_HEADER, _UDP = 0x400454CA, 0x1001, 17
_INSIDE = "SIZEWISE_BENCHMARK_ISOLATED"


@dataclass(frozen=True)
class Conditions:
    delay: float = 0.0
    """Seconds, each way."""
    loss: float = 0.0
    cuts: frozenset[tuple[str, str]] = field(default_factory=frozenset)
    """Sources and destinations between which nothing passes."""


def isolate(module: str) -> None:
    """Run the module again in new namespaces, unless this is that run."""
    if not os.environ.pop(_INSIDE, None):
        if os.geteuid():
            raise SystemExit("making network namespaces needs root")
        flags = "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"
        command = ["unshare", *flags, sys.executable, "-m", module, *sys.argv[1:]]
        os.execvpe(command[0], command, {**os.environ, _INSIDE: "1"})


def _switch(orders: Connection) -> None:
    devices: dict[str, int] = {}
    conditions, rng, order, delayed = Conditions(), Random(1), itertools.count(), []
    while True:
        timeout = max(delayed[0][0] - time.monotonic(), 0) if delayed else None
        for ready in select.select([*set(devices.values()), orders], [], [], timeout)[0]:
            if ready is orders:
                if isinstance(said := orders.recv(), Conditions):
                    conditions = said
                else:
                    _attach(devices, *said)
                orders.send(None)
                continue
            try:
                packet = os.read(ready, 2**16)
            except OSError:  # Its namespace has gone.
                devices = {address: each for address, each in devices.items() if each != ready}
                os.close(ready)
                continue
            ends = socket.inet_ntoa(packet[12:16]), socket.inet_ntoa(packet[16:20])
            remote = packet[9] == _UDP or not {CLIENT, FLOODER} & set(ends)
            if ends not in conditions.cuts and not (remote and rng.random() < conditions.loss):
                heapq.heappush(
                    delayed, (time.monotonic() + remote * conditions.delay, next(order), ends[1], packet)
                )
        while delayed and delayed[0][0] <= time.monotonic():
            _, _, destination, packet = heapq.heappop(delayed)
            with contextlib.suppress(KeyError, OSError):
                os.write(devices[destination], packet)


def _attach(devices: dict[str, int], name: str, addresses: Collection[str]) -> None:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TUN_WITHOUT_HEADER))
    devices.update(dict.fromkeys(addresses, device))


def _ip(*words: str) -> str:
    return subprocess.run([find("ip"), *words], check=True, capture_output=True, text=True).stdout


class Network(contextlib.ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._records, self.conditions, self._numbers = folder / "hosts", Conditions(), itertools.count()
        self._namespaces: dict[str, str] = {}
        self._orders, theirs = multiprocessing.Pipe()
        switch = multiprocessing.get_context("fork").Process(target=_switch, args=(theirs,))
        switch.start()
        self.callback(switch.kill)
        (resolver := folder / "resolv.conf").write_text(f"nameserver {CLIENT}\noptions timeout:1\n")
        subprocess.run(["mount", "--bind", resolver, "/etc/resolv.conf"], check=True)
        subprocess.run(["mount", "--mkdir", "-t", "tmpfs", "none", "/run/netns"], check=True)
        self._tell(("own", (CLIENT, FLOODER)))
        self._configure((), "own", CLIENT, FLOODER)
        self._records.touch()
        flags = "--no-daemon", "--conf-file=", "--no-resolv", "--no-hosts", "--local=/test/", "--user=root"
        command = [find("dnsmasq"), *flags, f"--listen-address={CLIENT}", f"--addn-hosts={self._records}"]
        self._dns = self.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        self.callback(self._dns.kill)
        while not subprocess.run([find("ss"), "-Hlun", "sport = 53"], capture_output=True).stdout:
            time.sleep(0.02)

    def change(self, **changes: object) -> None:
        self.conditions = replace(self.conditions, **changes)
        self._tell(self.conditions)

    def publish(self, names: Mapping[str, Collection[str]]) -> None:
        self._records.write_text("".join(f"{each} {name}\n" for name in names for each in names[name]))
        self._dns.send_signal(signal.SIGHUP)

    def boot(self, address: str) -> list[str]:
        """Returns the words that run a command on the new host."""
        name = self._namespaces[address] = f"host{next(self._numbers)}"
        _ip("netns", "add", name)
        self._tell((name, (address,)))
        _ip("link", "set", name, "netns", name)
        self._configure(("-n", name), name, address)
        return ["nsenter", f"--net=/run/netns/{name}"]

    def power_off(self, address: str) -> None:
        """The device goes first, so that no peer hears of it."""
        name = self._namespaces.pop(address)
        _ip("-n", name, "link", "delete", name)
        for pid in _ip("netns", "pids", name).split():
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        _ip("netns", "delete", name)

    def _configure(self, where: tuple[str, ...], device: str, *addresses: str) -> None:
        for address in addresses:
            _ip(*where, "address", "add", f"{address}/24", "dev", device)
        for each in "lo", device:
            _ip(*where, "link", "set", each, "up")

    def _tell(self, order: object) -> None:
        self._orders.send(order)
        self._orders.recv()
