"""Running the commands that measure, as a user would."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def running(line, *more, module="sizewise", env=None, **options):
    """`line` is split at spaces; `more` is not. The process is killed at the end, if it still runs."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("SIZEWISE_", "LOCUST_"))}
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    command = [sys.executable, "-m", module, *line.split(), *map(str, more)]
    with subprocess.Popen(command, env={**inherited, **(env or {})}, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def outcome(process, status=0):
    """Its standard output and standard error."""
    out, err = process.communicate(timeout=100)
    assert process.returncode == status and "Traceback" not in (err or ""), err
    return out, err


def run(line, *more, status=0, **options):
    with running(line, *more, **options) as process:
        return outcome(process, status)


def runs(line, *more, **options):
    return json.loads(run(line, *more, "--json", **options)[0])["runs"]
