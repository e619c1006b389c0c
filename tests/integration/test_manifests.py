"""The container files. Their commands run here on free ports of loopback; .ci/container runs a real container."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from sizewise.config.units import parse_bytes, parse_time
from tests.deploy.launched import Up
from tests.integration.processes import Process, until

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
OBJECTS = {
    (each["kind"], each["metadata"]["name"]): each
    for path in [*sorted((ROOT / "deploy/kubernetes").glob("*.yaml")), ROOT / "examples/deploy/kubernetes.yaml"]
    for each in yaml.safe_load_all(path.read_text())
}
PODS = {role: OBJECTS["Deployment", f"sizewise-{role}s"]["spec"]["template"] for role in ("worker", "dispatcher")}
CONTAINERS = {role: pod["spec"]["containers"][0] for role, pod in PODS.items()}


def flag(command, name):
    return next(each.removeprefix(f"--{name}=") for each in command if each.startswith(f"--{name}="))


def port(command, name):
    return int(flag(command, name).rpartition(":")[2])


def on_loopback(command):
    return [re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", each) for each in command]


@pytest.fixture
def run(start):
    """Starts a worker's command and a dispatcher's, which finds the worker by a name as it would there."""

    def one(command, variables):
        process = start.enter_context(closing(Process(*on_loopback(command), env=dict.fromkeys(variables, "x"))))
        return process.wait_ready()

    def both(worker_command, dispatcher_command, service, variables):
        assert "SIZEWISE_SECRET" in variables  # A worker on another address than loopback would not start.
        worker = one(worker_command, variables)
        named = f"dns:{service}:{port(worker_command, 'listen')}"
        here = "dns:localhost:" + worker.address.rpartition(":")[2]
        assert flag(dispatcher_command, "worker") == named
        return worker, one([each.replace(named, here) for each in dispatcher_command], variables)

    return both


@pytest.mark.parametrize("key", OBJECTS, ids="/".join)
def test_manifests_are_valid(key):
    assert kubernetes_validate.validate(OBJECTS[key], "1.31", strict=True)


@pytest.mark.parametrize(("role", "service"), [("worker", "sizewise-workers"), ("dispatcher", "sizewise")])
def test_services_ports_and_grace_agree_with_the_pods_flags(role, service):
    pod, container, spec = PODS[role], CONTAINERS[role], OBJECTS["Service", service]["spec"]
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    assert spec["selector"] == pod["metadata"]["labels"]
    assert (spec.get("clusterIP") == "None") == (role == "worker")
    assert ports[spec["ports"][0]["targetPort"]] == port(container["args"], "listen")
    assert ports["admin"] == port(container["args"], "admin")
    assert pod["spec"]["terminationGracePeriodSeconds"] > int(flag(container["args"], "grace").rstrip("s")) + 5
    assert pod["spec"]["enableServiceLinks"] is False


async def test_the_pods_commands_serve_pass_their_probes_and_stop_cleanly(run, job):
    worker, dispatcher = CONTAINERS.values()
    assert worker["env"] == dispatcher["env"]
    processes = run(
        worker["args"], dispatcher["args"], "sizewise-workers", [each["name"] for each in worker["env"]]
    )
    assert (await job(processes[1], "1ms")).status == 200
    for process, container in zip(processes, (worker, dispatcher), strict=True):
        for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
            assert process.get(container[probe]["httpGet"]["path"]) in ("ok\n", "ready\n")
    for process in processes:
        process.signal(signal.SIGTERM)
        assert process.popen.wait(60) == 0


async def test_the_compose_services_commands_are_healthy_and_locust_drives_them(run):
    worker, front, locust = (COMPOSE[name] for name in ("worker", "dispatcher-1", "locust"))
    assert (COMPOSE["dispatcher-2"]["command"], worker["environment"]) == (front["command"], front["environment"])
    processes = run(worker["command"], front["command"], "worker", worker["environment"])
    for process, service in zip(processes, (worker, front), strict=True):
        _, _, *check = service["healthcheck"]["test"]
        check = [each.replace(f"127.0.0.1:{port(service['command'], 'admin')}", process.admin) for each in check]
        subprocess.run([sys.executable, *check], env={**os.environ, "no_proxy": "*"}, check=True)

    hosts = flag(locust["command"], "host")
    assert hosts == ",".join(f"http://dispatcher-{n}:{port(front['command'], 'listen')}" for n in (1, 2))
    command = [
        each.replace("$$", "$").replace(hosts, processes[1].url)
        for each in locust["entrypoint"] + locust["command"]
    ]
    variables = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with subprocess.Popen([*command, "--headless", "--users=1", "--run-time=60s"], env=variables) as running:
        try:
            await until(lambda: processes[1].status()["requests"]["ok"] >= 5)
        finally:
            running.kill()


def test_compose_mounts_the_files_that_it_names():
    for name in ("prometheus", "grafana"):
        service = COMPOSE[name]
        source, target, _ = service["volumes"][0].split(":")
        named = re.findall(rf"{target}/([\w./]+)", str([service.get("command"), service.get("environment")]))
        assert named
        assert [path for path in named if not (ROOT / "deploy" / source / path).exists()] == []
    scraped = yaml.safe_load((ROOT / "deploy/prometheus/compose.yml").read_text())["scrape_configs"]
    assert {(each["names"][0], each["port"]) for job in scraped for each in job["dns_sd_configs"]} == {
        (
            COMPOSE["dispatcher-1"]["networks"]["default"]["aliases"][0],
            port(COMPOSE["dispatcher-1"]["command"], "admin"),
        ),
        ("worker", port(COMPOSE["worker"]["command"], "admin")),
    }


async def test_the_images_default_command_serves(job):
    dockerfile = (ROOT / "deploy/Dockerfile").read_text()
    verb, *flags = yaml.safe_load(re.search(r"^CMD (.*)", dockerfile, re.MULTILINE)[1])
    assert verb == "up"
    with Up(*on_loopback(flags), "--workers=1") as up:
        assert (await job(up.wait_ready(), "1ms")).status == 200


@pytest.mark.parametrize("name", [name for kind, name in OBJECTS if kind == "Deployment"])
def test_pods_are_restricted_have_a_temporary_folder_and_ask_for_the_memory_that_they_allow(name):
    pod = OBJECTS["Deployment", name]["spec"]["template"]["spec"]
    [container], [volume] = pod["containers"], pod["volumes"]
    assert container["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert container["volumeMounts"] == [{"name": volume["name"], "mountPath": "/tmp"}] and "emptyDir" in volume
    bodies = parse_bytes(re.search(r"max.queued.bytes\D+(\w+)", str(container), re.IGNORECASE)[1])
    assert parse_bytes(re.search(r"memory': '(\w+)", str(container))[1] + "B") >= 4 * bodies


def test_the_image_drains_within_dockers_stop():
    assert 2 * parse_time(re.search(r"SIZEWISE_GRACE=(\w+)", (ROOT / "deploy/Dockerfile").read_text())[1]) < 10


@pytest.mark.parametrize("file", ["shop.service", "Dockerfile"])
async def test_the_examples_commands_serve_an_application(job, tmp_path, file):
    text = (ROOT / "examples/deploy" / file).read_text()
    line = re.search(r"^(?:ExecStart=\S+|CMD) (.*)", text, re.MULTILINE)[1].replace("127.0.0.1:8180", "0.0.0.0:1")
    line = line.replace("/srv/shop/current", f"{tmp_path} --listen=0")
    verb, *flags = yaml.safe_load(line) if file == "Dockerfile" else shlex.split(line)
    (tmp_path / "app.py").write_text((ROOT / "examples/flask_app.py").read_text())
    with Up(*on_loopback(flags), cwd=tmp_path) as up:
        assert verb == "up" and (await job(up.wait_ready(), path="/products/7")).status == 200
