"""The parent of the serving processes. It holds the listening sockets, so that a crash refuses no connection.

    python -I -S parent.py DESCRIPTORS PID:CHANNEL… -- COMMAND…

It passes signals on, and runs COMMAND in place of a serving process that has died. Each of those has a channel to
it, on which it says that it is ready, and whose closing ends it. `up` has forked the first ones, and has then
turned into this script, which imports as little as it can so that it takes little memory.
"""

import os
import signal
import sys
import time

if __name__ == "__main__":  # Under -S, our package is not on the path. It is in a clone's root, or one further up.
    sys.path += [__file__.rsplit("/", up)[0] for up in (3, 4)]

from sizewise.runtime.backoff import Backoff
from sizewise.runtime.systemd import READY, notify_ready

SERVING = "SIZEWISE_SERVING"
"""For a process that replaces another: its number, its channel, and then DESCRIPTORS."""
PASSED_ON = {
    signal.SIGTERM,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGHUP,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGTTIN,
    signal.SIGTTOU,
}
HEEDED = {*PASSED_ON, signal.SIGCHLD, READY}
"""Blocked from before the first fork, and taken one by one."""


class _Child:
    def __init__(self, number: int, pid: int, channel: int) -> None:
        self.number, self.pid, self.channel = number, pid, channel
        self.backoff = Backoff()
        """While `pid` is 0, this says when to start it."""

    def was_ready(self) -> bool:
        os.set_blocking(self.channel, False)
        try:
            return bool(os.read(self.channel, 1))
        except OSError:
            return False
        finally:
            os.close(self.channel)


class _Parent:
    def __init__(self, descriptors: str, children: list[_Child], command: list[str]) -> None:
        self._descriptors, self._children, self._command = descriptors, children, command
        self._terminals = [each for each in (1, 2) if os.isatty(each)]
        self._stopping, self._status = False, 0

    def run(self) -> int:
        while self._children:
            retries = [each.backoff.retry_at for each in self._children if not each.pid]
            due = min(retries, default=time.monotonic() + 3600)
            if got := signal.sigtimedwait(HEEDED, max(due - time.monotonic(), 0)):
                self._pass_on(got.si_signo)
            self._collect()
            for child in self._children:
                if not child.pid and child.backoff.retry_at <= time.monotonic():
                    try:
                        self._start(child)
                    except Exception as error:
                        _retry(child, f"cannot start a serving process: {error}")
        return self._status

    def _pass_on(self, number: int) -> None:
        if number == READY:
            notify_ready()
        if number == signal.SIGTERM and self._stopping:
            number = signal.SIGINT
        if number == signal.SIGHUP and not all(map(os.isatty, self._terminals)):
            number = signal.SIGINT  # It means what it first meant: the terminal is gone.
        if number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT) and not self._stopping:
            self._stopping, self._children = True, [each for each in self._children if each.pid]
            for descriptor in self._descriptors.replace("/", ",").replace("+", ",").split(","):
                os.close(int(descriptor))
        for child in self._children:
            if child.pid and number in PASSED_ON:
                os.kill(child.pid, number)

    def _collect(self) -> None:
        """Reap the processes that have ended. As process 1, that includes orphans."""
        try:
            while (found := os.waitpid(-1, os.WNOHANG))[0]:
                for child in [each for each in self._children if each.pid == found[0]]:
                    self._ended(child, os.waitstatus_to_exitcode(found[1]))
        except ChildProcessError:
            pass

    def _ended(self, child: _Child, status: int) -> None:
        pid, child.pid = child.pid, 0
        failed_at_boot = not child.was_ready() and status >= 0  # One that was killed may yet boot.
        if self._stopping or failed_at_boot or not status:
            self._children.remove(child)
            self._status = self._status or (status if status >= 0 else 128 - status)
            if not self._stopping:
                self._pass_on(signal.SIGTERM)
            return
        ending = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        _retry(child, f"the serving process {pid} {ending}")

    def _start(self, child: _Child) -> None:
        import socket

        if os.path.isdir(folder := os.environ["PWD"]):  # The link may lead to a new release by now.  # noqa: PTH112
            os.chdir(folder)
        ours, theirs = socket.socketpair()
        with ours, theirs:
            theirs.set_inheritable(True)
            variables = {**os.environ, SERVING: f"{child.number} {theirs.fileno()} {self._descriptors}"}
            child.pid = os.posix_spawn(self._command[0], self._command, variables, setpgroup=0)
            child.channel = ours.detach()


def _retry(child: _Child, why: str) -> None:
    line = f"sizewise: {why}; restarting it in {child.backoff.failed(time.monotonic()):.2g} s\n"
    try:
        if os.fork():  # Standard error may block.
            return
    except OSError:
        return
    try:
        os.write(2, line.encode())
    finally:
        os._exit(0)


def _main(descriptors: str, *words: str) -> int:
    children = [
        _Child(number, *map(int, word.split(":"))) for number, word in enumerate(words[: words.index("--")])
    ]
    for child in children:
        os.set_inheritable(child.channel, False)
    return _Parent(descriptors, children, list(words[len(children) + 1 :])).run()


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
