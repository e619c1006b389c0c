"""Sizewise beside an application: the names that it leaves free, and the package sizewise-server."""

import os
import re
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import version
from pathlib import Path

import pytest

from tests.deploy.launched import Up
from tests.integration.runs import run

ROOT = Path(__file__).parents[2]
NAMES = "worker", "dispatcher", "deploy", "loadgen"
FULL, SERVER = (
    tomllib.loads((at / "pyproject.toml").read_text())["project"] for at in (ROOT, ROOT / "deploy/server")
)
LAYOUTS = {"module": "{}.py", "package": "{}/__init__.py", "folder": "{}/tasks.py"}
EDITABLE = """
import sys, importlib.machinery as machinery
class Finder:
    def find_spec(name, path=None, target=None):
        return None if path else machinery.PathFinder.find_spec(name, ["app"])
sys.meta_path.append(Finder)
"""


def python(source, folder, **variables):
    done = subprocess.run(
        [sys.executable, "-c", source], cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    return (done.stdout or done.stderr).splitlines()[-1]


def write_application(folder, layout):
    for name in NAMES:
        (file := folder / LAYOUTS[layout].format(name)).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"OWNER = 'their {name}'\n")
    return [f"{name}.tasks" if layout == "folder" else name for name in NAMES]


@pytest.mark.parametrize("found_by", ["folder", "PYTHONPATH", "editable install"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_applications_own_names_win(tmp_path, layout, found_by):
    modules = write_application(app := tmp_path / "app", layout)
    source = f"import {', '.join(modules)}, sizewise.worker.schedulers; print([{'.OWNER, '.join(modules)}.OWNER])"
    said = python(
        EDITABLE * (found_by == "editable install") + source,
        app if found_by == "folder" else tmp_path,
        PYTHONPATH=str(app) if found_by == "PYTHONPATH" else "",
    )
    assert said == str([f"their {name}" for name in NAMES])


def test_nothing_of_ours_appears_inside_an_applications_package(tmp_path):
    write_application(tmp_path, "folder")
    assert (
        python("import worker.schedulers", tmp_path) == "ModuleNotFoundError: No module named 'worker.schedulers'"
    )


@pytest.mark.parametrize("in_checkout", [False, True])
def test_the_short_names_lead_to_the_same_modules(tmp_path, in_checkout):
    source = "import worker.schedulers.ranks as short, sizewise.worker.schedulers.ranks as full\n"
    source += "print(short is full, full.__spec__.name)"
    assert python(source, ROOT if in_checkout else tmp_path) == "True sizewise.worker.schedulers.ranks"


@pytest.mark.parametrize("flags", [(), ("--workers=2", "--slots=1")], ids=["one process", "a cluster"])
async def test_up_runs_whatever_is_on_the_path(tmp_path, job, flags):
    modules = write_application(tmp_path, "module")
    answer = f"start('200 OK', []); return [', '.join([{'.OWNER, '.join(modules)}.OWNER]).encode()]"
    (tmp_path / "app.py").write_text(f"import {', '.join(modules)}\ndef app(environ, start): {answer}")
    with Up("--wsgi=app:app", "--listen=0", *flags, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path)}) as up:
        assert (await job(up.wait_ready())).data == b"their worker, their dispatcher, their deploy, their loadgen"


def test_the_two_packages_agree():
    assert SERVER["version"] == FULL["version"] == version("sizewise") == run("--version")[0].strip()
    assert SERVER["dependencies"] == FULL["dependencies"][: len(SERVER["dependencies"])]
    assert SERVER["optional-dependencies"]["asgi"] == FULL["optional-dependencies"]["asgi"]


@pytest.fixture(scope="module")
def server_only(tmp_path_factory):
    """Variables under which Python has the wheel of sizewise-server, and lacks the libraries that it leaves out."""
    folder = tmp_path_factory.mktemp("server")
    build = sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={folder}"
    subprocess.run(build, cwd=ROOT / "deploy/server", check=True, capture_output=True)
    zipfile.ZipFile(*folder.glob("*.whl")).extractall(folder)
    assert {each.name for each in folder.iterdir() if each.is_dir()} == {
        "sizewise",
        f"sizewise_server-{SERVER['version']}.dist-info",
    }
    for requirement in FULL["dependencies"][len(SERVER["dependencies"]) :]:
        name = re.match(r"\w+", requirement)[0]
        (folder / f"{name}.py").write_text("raise ModuleNotFoundError(name=__name__)")
    return {"PYTHONPATH": str(folder)}


async def test_the_server_package_serves_checks_and_shows(server_only, tmp_path, job):
    (tmp_path / "app.py").write_text((ROOT / "examples/flask_app.py").read_text())
    (tmp_path / "cluster.toml").write_text(
        'format = 1\n[dispatchers]\npolicy = "lava"\n[[workers]]\nwsgi = "app:app"'
    )
    assert "is valid" in run("check cluster.toml", cwd=tmp_path, env=server_only)[0]
    with Up("cluster.toml", "--listen=0", "--admin=0", cwd=tmp_path, env=server_only) as up:
        assert (await job(up.wait_ready(), path="/products/7")).status == 200
        assert "no request" in run("top", up.admin, cwd=tmp_path, env=server_only)[0]


@pytest.mark.parametrize(
    "line",
    [
        *"demo load compare simulate predict trace advise".split(),
        "dispatcher --worker=127.0.0.1:9 --policy=vita",
        "worker --expect-sizes=erlang:k=2,mean=1",
    ],
)
def test_what_needs_more_says_what_to_install(server_only, tmp_path, line):
    [said] = run(line, cwd=tmp_path, env=server_only, status=2)[1].splitlines()
    assert "which sizewise-server leaves out; install the full package" in said
