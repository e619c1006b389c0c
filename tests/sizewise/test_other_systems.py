"""On a system other than Linux, as far as hiding Linux's modules and names can show."""

import subprocess
import sys

ELSEWHERE = """
import asyncio, os, signal, sys
import loky, matplotlib.figure, psutil, rich.console, scipy.stats
sys.modules.update(dict.fromkeys("fcntl grp pwd resource termios uvloop".split()))
for name in "lockf memfd_create sched_setscheduler".split():
    delattr(os, name)
for name in "SIGHUP SIGQUIT SIGURG SIGUSR1 SIGUSR2 SIGTTIN SIGTTOU".split():
    delattr(signal, name)
from sizewise import cli
from sizewise.__main__ import start
import sizewise.deploy.top, sizewise.loadgen.commands.advise, sizewise.loadgen.commands.trace
sys.platform = "darwin"
for line in sys.argv[1:]:
    sys.argv[1:] = line.split()
    try:
        start()
    except SystemExit as stop:
        print("status", stop.code)
"""


def test_a_server_says_that_it_needs_linux_and_the_laboratory_works(tmp_path):
    (tmp_path / "a.toml").write_text('format = 1\nsetups = ["jsq/ps"]\nsizes = "exp:mean=1"\nload = 0.5\njobs = 50')
    (tmp_path / "live.toml").write_text((tmp_path / "a.toml").read_text() + "\nlive = true")
    workload = "jsq/ps --sizes exp:mean=1 --load 0.5"
    refused = "up", "worker", "demo", "study live.toml --out live"
    lines = *refused, f"simulate {workload} --jobs 50", f"predict {workload}", "study a.toml --out a", "reproduce"
    done = subprocess.run([sys.executable, "-c", ELSEWHERE, *lines], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.count("status") == done.stdout.count("status 2") == len(refused), done.stderr
    assert done.stderr.count("needs Linux") == len(refused) and "Traceback" not in done.stderr
    assert (tmp_path / "a/trials.csv").exists()
