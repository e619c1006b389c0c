"""`advise` on the logs of real nginx and HAProxy, and its advice put to the test.

Run `python -m benchmarks.serving.advice`. Each proxy stands before one gunicorn for each core, with one sync
worker, and gets Poisson arrivals of known work. `advise` is given the log and no flag. The last log is then
replayed with `compare` against that setup and against `sizewise up --wsgi`.
"""

import json as jsonlib
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from random import Random

import cyclopts

from benchmarks.serving.apps.known import WORK
from benchmarks.support import peers
from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.servers import APPS, CORES, python, rounded, serving, sizewise

SHARES = 0.8, 0.14, 0.06
COMBINED = '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "-" "$http_user_agent"'
PROXIES = {
    "nginx, whole seconds": partial(peers.nginx, log=f"{COMBINED} $request_time $upstream_addr"),
    "nginx": partial(peers.nginx, log=f"{COMBINED} $request_time $upstream_addr $msec"),
    "HAProxy": partial(peers.haproxy, log=True),
}


def command(*words: object) -> dict:
    done = subprocess.run(python("sizewise", *map(str, words), "--json"), stdout=subprocess.PIPE, check=True)
    return jsonlib.loads(done.stdout)


@contextmanager
def todays_setup(proxy: str) -> Iterator[peers.Running]:
    with ExitStack() as stack:
        gunicorn = python("gunicorn", "--bind=127.0.0.1:{port}", "known:app")
        servers = [stack.enter_context(serving(gunicorn, APPS)) for _ in range(CORES)]
        yield stack.enter_context(peers.run(PROXIES[proxy], [f"127.0.0.1:{each.port}" for each in servers]))


def logged(proxy: str, load: float, duration: float, folder: Path) -> tuple[Row, dict]:
    rng, mean = Random(1), sum(share * work for share, work in zip(SHARES, WORK.values(), strict=True))
    paths = rng.choices(list(WORK), SHARES, k=round(duration * load * CORES / mean))
    times = sorted(rng.uniform(0, sum(map(WORK.get, paths)) / CORES / load) for _ in paths)
    requests = (jsonlib.dumps({"target": path, "time": time}) for path, time in zip(paths, times, strict=True))
    (folder / "requests").write_text("\n".join(requests))
    with todays_setup(proxy) as running:
        command("load", running.url, "--replay", folder / "requests")
        (folder / "access.log").write_bytes(running.log.read_bytes())
    advice = command("advise", folder / "access.log")
    today = advice["today"]
    row = {"proxy": proxy, "load": load, "found_load": advice["load"], "found_setup": today["setup"]}
    return {**row, "logged_mean": today["logged_mean"], "replayed_mean": today["replayed_mean"]}, advice


def main(*, duration: float = 30, json: bool = False) -> None:
    rows, checks = [], []
    with tempfile.TemporaryDirectory() as name:
        for load, proxy in [(load, proxy) for load in (0.4, 0.75) for proxy in PROXIES]:
            row, advice = logged(proxy, load, duration, Path(name))
            rows.append(rounded(row))
            errors = abs(row["found_load"] / load - 1), abs(row["replayed_mean"] / row["logged_mean"] - 1)
            for what, error, most in zip(("load", "mean"), errors, (0.15, 0.25), strict=True):
                checks.append(Check(f"{proxy} at {load}: error in the {what}", round(error, 2), most))
        with todays_setup(proxy) as old, serving(sizewise("--wsgi=known:app"), APPS) as new:
            before, after = command("compare", old.url, new.url, "--replay", Path(name, "access.log"))["runs"]
    predicted = {each["route"]: each["means"] for each in advice["routes"]}
    measured = [{each["route"]: each["mean"] for each in run["routes"]} for run in (before, after)]
    setups = advice["today"]["setup"], advice["preemptible"]["setup"]
    gains = [
        {
            "route": "all",
            "predicted_gain": advice["preemptible"]["gain_over_today"],
            "measured_gain": 1 - after["mean"] / before["mean"],
        },
        *(
            {
                "route": route,
                "predicted_gain": 1 - means[setups[1]] / means[setups[0]],
                "measured_gain": 1 - measured[1][route] / measured[0][route],
            }
            for route, means in predicted.items()
            if route.removeprefix("GET ") in WORK
        ),
    ]
    for each in gains[1:]:
        points = round(100 * abs(each["predicted_gain"] - each["measured_gain"]))
        checks.append(Check(f"{each['route']}: points between the predicted and the measured change", points, 10))
    conclude({"logs": rows, "gains": list(map(rounded, gains))}, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
