"""Two servers split by hand, behind HAProxy. The heavy routes go to the second, which runs under `chrt --idle 0`.

    python -m benchmarks.support.split PORT HEAVY_PATHS USUAL_COMMAND HEAVY_COMMAND

`{socket}` in a command is where it must listen. HEAVY_PATHS is a regular expression.
"""

import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from benchmarks.support.peers import find

CONFIGURATION = """
global
    nbthread 1
defaults
    mode http
    timeout connect 10s
    timeout client 10m
    timeout server 10m
frontend all
    bind 127.0.0.1:{port}
    use_backend heavy if {{ url_reg {paths} }}
    default_backend usual
backend usual
    server usual {folder}/usual
backend heavy
    server heavy {folder}/heavy
"""


def split(paths: str, usual: Sequence[str], heavy: Sequence[str]) -> list[str]:
    """The command that runs this file from any folder."""
    start = ["env", f"PYTHONPATH={Path(__file__).parents[2]}", sys.executable, "-m", __name__]
    return [*start, "{port}", paths, shlex.join(usual), shlex.join(["chrt", "--idle", "0", *heavy])]


def main(port: str, paths: str, usual: str, heavy: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:

        def start(command: Sequence[str]) -> subprocess.Popen:
            stack.callback((process := stack.enter_context(subprocess.Popen(command))).terminate)
            return process

        for name, command in ("usual", usual), ("heavy", heavy):
            server = start(shlex.split(command.replace("{socket}", f"{folder}/{name}")))
            while server.poll() is None and not Path(folder, name).exists():
                time.sleep(0.02)
        Path(folder, "haproxy.cfg").write_text(CONFIGURATION.format(port=port, paths=paths, folder=folder))
        start([find("haproxy"), "-db", "-f", f"{folder}/haproxy.cfg"]).wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
