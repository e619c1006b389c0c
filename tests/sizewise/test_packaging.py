"""Sizewise beside an application: the names that it leaves free, and how its two packages are built."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder

from tests.deploy.launched import Up
from tests.integration.runs import run

ROOT = Path(__file__).parents[2]
NAMES = "worker", "dispatcher", "deploy", "loadgen"
PROJECTS = {"sizewise": ".", "sizewise-server": "deploy/server"}
FULL, SERVER = (tomllib.loads((ROOT / at / "pyproject.toml").read_text())["project"] for at in PROJECTS.values())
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


def build(project, target, folder):
    """Builds an "sdist", or a "standard" or "editable" wheel."""
    builder = SdistBuilder if target == "sdist" else WheelBuilder
    [file] = builder(str(project)).build(directory=str(folder), versions=[target.replace("sdist", "standard")])
    return Path(file)


def contents(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {each.filename: (each.CRC, each.external_attr) for each in archive.infolist()}


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    return {name: build(ROOT / at, "standard", tmp_path_factory.mktemp(name)) for name, at in PROJECTS.items()}


@pytest.fixture(scope="module")
def without_links(tmp_path_factory):
    """The source as `git clone -c core.symlinks=false` leaves it: each link is a file that names its target."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in "sizewise", "src", *NAMES:
        shutil.copytree(ROOT / name, folder / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE", ".gitignore":
        shutil.copy(ROOT / name, folder)
    for link in folder / "src/sizewise", *(folder / "sizewise" / name for name in NAMES):
        target = link.readlink()
        link.unlink()
        link.write_text(str(target))
    return folder


@pytest.mark.parametrize("name", PROJECTS)
def test_builds_are_the_same_without_links_and_from_the_sdist(name, wheels, without_links, tmp_path):
    project = without_links / PROJECTS[name]
    assert contents(build(project, "standard", tmp_path)) == contents(wheels[name])
    sdist = build(project, "sdist", tmp_path)
    assert sdist.read_bytes() == build(ROOT / PROJECTS[name], "sdist", tmp_path / "with links").read_bytes()
    subprocess.run(["tar", "-xf", sdist], cwd=tmp_path, check=True)
    unpacked = tmp_path / sdist.name.removesuffix(".tar.gz")
    assert contents(build(unpacked, "standard", tmp_path)) == contents(wheels[name])


@pytest.mark.parametrize("name", PROJECTS)
def test_an_editable_install_needs_links_and_says_so(name, without_links, tmp_path):
    with pytest.raises(SystemExit, match="needs symbolic links"):
        build(without_links / PROJECTS[name], "editable", tmp_path)


def test_the_wheels_hold_the_same_code_in_different_files(wheels):
    full, server = contents(wheels["sizewise"]), contents(wheels["sizewise-server"])
    assert not full.keys() & server.keys()
    code = {name: file for name, file in full.items() if name.startswith("sizewise/")}
    assert {f"sizewise/{name}/__init__.py" for name in NAMES} <= code.keys()
    assert {name: server[f"_sizewise_server/{name}"] for name in code} == code


def imported_from(folder):
    """The folder from which a Python that has only `folder` for its site-packages imports our code."""
    source = f"import site; site.addsitedir({str(folder)!r}); import worker; print(worker.__file__)"
    said = subprocess.check_output([sys.executable, "-I", "-S", "-c", source], text=True)
    return Path(said.strip()).parents[2]


@pytest.mark.parametrize(("removed", "left"), [("sizewise", "_sizewise_server"), ("sizewise-server", ".")])
def test_the_full_package_wins_and_either_works_when_the_other_is_removed(wheels, tmp_path, removed, left):
    for wheel in wheels.values():
        shutil.unpack_archive(wheel, tmp_path, "zip")
    assert imported_from(tmp_path) == tmp_path
    for name in contents(wheels[removed]):  # The empty folders stay, as some do after a real uninstall.
        (tmp_path / name).unlink()
    assert imported_from(tmp_path) == tmp_path / left


@pytest.mark.parametrize("name", PROJECTS)
def test_an_editable_install_runs_the_checkout(name, wheels, tmp_path):
    if name == "sizewise":
        shutil.unpack_archive(wheels["sizewise-server"], tmp_path, "zip")
    shutil.unpack_archive(build(ROOT / PROJECTS[name], "editable", tmp_path), tmp_path, "zip")
    assert imported_from(tmp_path) == ROOT / "src"


@pytest.fixture(scope="module")
def server_only(wheels, tmp_path_factory):
    """Variables under which Python has the wheel of sizewise-server, and lacks the libraries that it leaves out."""
    shutil.unpack_archive(wheels["sizewise-server"], folder := tmp_path_factory.mktemp("server"), "zip")
    assert python("import sizewise; print(sizewise.__file__)", folder).startswith(f"{folder}/_sizewise_server/")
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
