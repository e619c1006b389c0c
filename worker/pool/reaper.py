"""A small process that kills the worker's process groups once the worker is gone, even by SIGKILL.

A stopped process cannot notice that by itself. The worker writes `+GROUP` and `-GROUP` lines to the reaper's
standard input, which closes when the worker ends. This file runs as a script, and imports nothing of ours.
"""

import contextlib
import os
import signal
import subprocess
import sys


class Reaper:
    def __init__(self) -> None:
        self._groups: set[int] = set()
        self.start()

    def start(self) -> None:
        """Also after it has been killed."""
        command = [sys.executable, "-I", "-S", __file__]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True)
        for group in self._groups:
            self._tell(group)

    def watch(self, group: int) -> None:
        self._groups.add(group)
        self._tell(group)

    def forget(self, group: int) -> None:
        self._groups.discard(group)
        self._tell(-group)

    def close(self) -> None:
        self.process.communicate()

    def _tell(self, number: int) -> None:
        assert self.process.stdin
        with contextlib.suppress(OSError, ValueError):
            self.process.stdin.write(b"%+d\n" % number)


def _reap() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    groups: set[int] = set()
    for group in map(int, sys.stdin):
        (groups.add if group > 0 else groups.discard)(abs(group))
    for group in groups:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(group, signal.SIGKILL)


if __name__ == "__main__":
    _reap()
