"""`sizewise up --wsgi`, with no other flag, beside Granian and gunicorn's sync and threaded workers, preloaded.

    python -m benchmarks.serving.wsgi [CASE…]

| Case | Application | Load |
|---|---|---|
| plain | `apps/plain.py` | 16 closed-loop clients on its home page |
| wagtail | A new Wagtail site, with its production settings | The same |
| waiting | `apps/waiting.py` | The same |
| model | `apps/model.py` | The same |

The servers take turns in each round.
"""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import cyclopts

from benchmarks.support.checks import Check, Row, conclude
from benchmarks.support.saturation import saturated
from benchmarks.support.servers import APPS, CORES, granian, python, sizewise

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


def run_case(case: str, folder: Path, rounds: int) -> tuple[list[Row], list[Check]]:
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
    raise SystemExit(f"there is no case {case}")


def main(*cases: str, rounds: int = 3, json: bool = False) -> None:
    tables: dict[str, Sequence[Row]] = {}
    checks = []
    for case in cases or ("plain", "wagtail", "waiting", "model"):
        with tempfile.TemporaryDirectory() as folder:
            tables[case], more = run_case(case, Path(folder), rounds)
        checks += more
    conclude(tables, checks, json)


if __name__ == "__main__":
    cyclopts.run(main)
