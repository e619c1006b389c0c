"""`sizewise up` as a user runs it."""

import contextlib
import re
import subprocess

import psutil

from tests.integration.processes import Process

_ONE_STREAM = "sh", "-c", 'exec "$@" >&2', "sh"


class Up(Process):
    """Its `log` holds standard output too."""

    def __init__(self, *flags, **options):
        super().__init__("up", *flags, prefix=_ONE_STREAM, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.popen.terminate()  # So that it removes its folder.
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.popen.wait(20)
        self.close()

    def family(self):
        return psutil.Process(self.pid).children(recursive=True)

    def children(self, role):
        """Those that run `python -P -m sizewise ROLE`."""
        found = []
        for child in psutil.Process(self.pid).children():
            with contextlib.suppress(psutil.Error):
                found += [child] if child.cmdline()[4:5] == [role] else []
        return found

    def printed(self, name):
        """The address that it last gave for this process."""
        return re.findall(rf"^  {name} +(\S+)", self.log, re.MULTILINE)[-1]


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
