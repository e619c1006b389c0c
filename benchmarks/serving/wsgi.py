"""`sizewise up --wsgi`, with no other flag, beside Granian and gunicorn's sync and threaded workers, preloaded.

    python -m benchmarks.serving.wsgi [CASE…]

| Case | Application | Load |
|---|---|---|
| plain | `apps/plain.py` | 16 closed-loop clients on its home page |
| wagtail | A new Wagtail site, with its production settings | The same |
| waiting | `apps/waiting.py` | The same |
| model | `apps/model.py` | The same |
| shop | `apps/shop.py`, on PostgreSQL | Poisson arrivals at `--load`, by each route's time on a busy machine |
| example | `examples/flask_app.py` | The same |

The servers take turns in each round. For Poisson arrivals a row is all rounds together, and Sizewise is held
against the best gunicorn for each figure.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import cyclopts

from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.mixes import mix
from benchmarks.support.saturation import saturated
from benchmarks.support.servers import APPS, CORES, granian, python, sizewise
from tests.integration.processes import free_port

PRODUCTION = """
from .base import *
DEBUG, SECRET_KEY, ALLOWED_HOSTS = False, "for a benchmark", ["*"]
"""


def servers(target: str) -> dict[str, list[str]]:
    def gunicorn(*flags: str) -> list[str]:
        return python("gunicorn", "--bind=127.0.0.1:{port}", "--preload", *flags, target)

    return {
        "Sizewise": sizewise(f"--wsgi={target}"),
        f"gunicorn -w {CORES}": gunicorn(f"-w{CORES}"),
        f"gunicorn -w {2 * CORES + 1}": gunicorn(f"-w{2 * CORES + 1}"),  # As its manual advises.
        f"gunicorn -w {CORES} --threads 8": gunicorn(f"-w{CORES}", "--threads=8"),
        **granian("wsgi", target),
    }


def wagtail(folder: Path) -> None:
    subprocess.run(
        [Path(sys.executable).with_name("wagtail"), "start", "cms", folder], check=True, capture_output=True
    )
    (folder / "cms/settings/production.py").write_text(PRODUCTION)
    subprocess.run([sys.executable, "manage.py", "migrate"], cwd=folder, check=True, capture_output=True)


@contextmanager
def postgresql(folder: Path) -> Iterator[str]:
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [Path(shutil.which("initdb") or "")]
    if not found[-1].is_file():
        raise SystemExit("PostgreSQL is not installed; on Debian: apt-get install postgresql")
    user, port = "nobody" if os.geteuid() == 0 else None, free_port()  # It refuses to run as root.
    if user:
        shutil.chown(folder, user)

    def run(program: str, *arguments: object) -> None:
        command = [found[-1].with_name(program), *map(str, arguments)]
        subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    run("initdb", "-D", "data", "-U", "shop", "--auth=trust", "--no-sync")
    options = f"-p {port} -h 127.0.0.1 -k {folder} -c synchronous_commit=off"
    run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", options)
    try:
        address = f"postgresql://shop@127.0.0.1:{port}/postgres"
        run("psql", address, "-c", "create table stock as select 0 as sold, 0 as price")
        yield address
    finally:
        run("pg_ctl", "stop", "-D", "data", "-m", "immediate")


def run_case(case: str, folder: Path, rounds: int, load: float, duration: float) -> tuple[list[Row], list[Check]]:
    match case:
        case "plain":
            return saturated(case, servers("plain:app"), APPS, rounds, {"time_a_request": 0.833, "memory_mb": 1.7})
        case "wagtail":
            wagtail(folder)
            limits, settings = {"ready_s": 1.3, "memory_mb": 1.5, "time_a_request": 1}, "cms.settings.production"
            return saturated(
                case, servers("cms.wsgi:application"), folder, rounds, limits, DJANGO_SETTINGS_MODULE=settings
            )
        case "waiting":
            return saturated(
                case, servers("waiting:app"), APPS, rounds, {"time_a_request": 1.111, "memory_mb": 2.5}
            )
        case "model":
            return saturated(case, servers("model:app"), APPS, rounds, {"memory_mb": 1.5})
        case "shop":
            shares = {"/cheap": 0.7, "/order": 0.2, "/heavy": 0.085, "/reprice": 0.015}
            with postgresql(folder) as address:
                return mix(case, servers("shop:app"), APPS, shares, load, duration, rounds, DATABASE=address)
        case "example":
            shares = {"/products/7": 0.9, "/products/7/forecast": 0.1}
            return mix(case, servers("flask_app:app"), APPS.parents[2] / "examples", shares, load, duration, rounds)
    raise SystemExit(f"there is no case {case}")


def main(*cases: str, rounds: int = 3, load: float = 0.8, duration: float = 15, json: bool = False) -> None:
    tables: dict[str, Sequence[Row]] = {}
    checks = []
    for case in cases or ("plain", "wagtail", "waiting", "model", "shop", "example"):
        with tempfile.TemporaryDirectory() as folder:
            tables[case], more = run_case(case, Path(folder), rounds, load, duration)
        checks += more
    conclude(tables, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
