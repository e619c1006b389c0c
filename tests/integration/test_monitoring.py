"""`--monitor`, with a real Prometheus. Grafana's part is played by a script that notes how it was started."""

import asyncio
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

from sizewise import deploy
from tests.deploy.launched import Up, alive
from tests.integration.processes import until

SHIPPED = Path(deploy.__file__).resolve().parent
DASHBOARD = json.loads((SHIPPED / "grafana/dashboards/sizewise.json").read_text())
QUERIES = [
    target["expr"].replace("$__rate_interval", "1m")
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", [])
]
FREE_PORTS = "--port=0", "--prometheus-port=0", "--grafana-port=0"

GRAFANA = f"""#!{sys.executable}
import http.server, json, os, pathlib, sys

pathlib.Path(__file__).with_name("started.json").write_text(json.dumps([sys.argv[1:], dict(os.environ)]))

class Healthy(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200 if self.path == "/api/health" else 404)
        self.end_headers()

address = os.environ["GF_SERVER_HTTP_ADDR"], int(os.environ["GF_SERVER_HTTP_PORT"])
http.server.HTTPServer(address, Healthy).serve_forever()
"""

needs_prometheus = pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus and promtool")


def promtool(*arguments, text=None):
    result = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def with_grafana(home, script):
    """The environment in which this script is the installed Grafana."""
    for name, text in (("bin/grafana", script), ("conf/defaults.ini", "")):
        (home / name).parent.mkdir()
        (home / name).write_text(text)
    (home / "bin/grafana").chmod(0o755)
    return {"PATH": f"{home / 'bin'}:{os.environ['PATH']}", "TMPDIR": str(home)}


@needs_prometheus
def test_promtool_passes_the_configurations_and_the_rules():
    folder = SHIPPED / "prometheus"
    promtool("check", "config", folder / "local.yml", folder / "compose.yml")
    promtool("test", "rules", folder / "alerts.test.yml")
    alerts = set(re.findall(r"alert: (\w+)", (folder / "alerts.yml").read_text()))
    assert alerts == set(re.findall(r"alertname: (\w+)", (folder / "alerts.test.yml").read_text()))


@needs_prometheus
async def test_every_dashboard_query_has_data_and_prometheus_follows_a_reload(job, client, tmp_path):
    file = tmp_path / "cluster.toml"
    (tmp_path / "app.py").write_text("def application(environ, respond):\n    respond('200 OK', [])\n    return []")
    file.write_text("format = 1\n[[workers]]\ntask = 'timer'\n[[workers]]\nwsgi = 'app'\n")

    async def answer(query):
        url = up.printed("Prometheus") + "api/v1/query"
        async with client.get(url, params={"query": query}, auto_decompress=True) as response:
            result = (await response.json())["data"]["result"]
        return [series for series in result if not math.isnan(float(series["value"][1]))]

    async def load_until_answered(queries):
        deadline = time.monotonic() + 45
        while queries := [query for query in queries if not await answer(query)]:
            assert time.monotonic() < deadline, queries
            await asyncio.gather(job(up, "200ms"), job(up, "20ms"), job(up, "2ms"))

    with Up(file, *FREE_PORTS, env=with_grafana(tmp_path, "#!/bin/sh\nexit 3")) as up:
        up.wait_ready()
        assert "not running: Grafana exited with status 3" in up.log
        assert len(QUERIES) > 20
        await load_until_answered(QUERIES)

        rules = (SHIPPED / "prometheus/alerts.yml").read_text()
        assert [name for name in re.findall(r"sizewise_\w+", rules) if not await answer(name)] == []
        for admin in re.findall(r"(?:admin |status page http://)([\d.:]+)", up.log):
            async with client.get(f"http://{admin}/metrics") as response:
                promtool("check", "metrics", text=await response.text())

        file.write_text("format = 1\n[[workers]]\ntask = 'timer'\nspeed = 2\n")
        up.signal(signal.SIGHUP)
        up.wait_ready()
        await load_until_answered([f'up{{job="sizewise-worker", instance="{up.printed("worker 3")}"}} == 1'])
        family = up.family()
        up.signal(signal.SIGINT)
        assert up.popen.wait(60) == 0
        assert not any(map(alive, family))


@needs_prometheus
async def test_grafana_is_provisioned_and_both_servers_end_with_a_killed_launcher(tmp_path):
    with Up("--workers=1", *FREE_PORTS, env=with_grafana(tmp_path, GRAFANA)) as up:
        family = up.wait_ready().family()
        arguments, variables = json.loads((tmp_path / "bin/started.json").read_text())
        assert arguments == [
            "server",
            f"--homepath={tmp_path.resolve()}",
            f"--config={SHIPPED}/grafana/grafana.ini",
        ]
        assert up.printed("Grafana") == f"http://127.0.0.1:{variables['GF_SERVER_HTTP_PORT']}/"

        def provisioned(kind):
            (path,) = Path(variables["GF_PATHS_PROVISIONING"], kind).iterdir()
            return yaml.safe_load(re.sub(r"\$(\w+)", lambda name: variables[name[1]], path.read_text()))

        assert provisioned("datasources")["datasources"][0]["url"] + "/" == up.printed("Prometheus")
        assert provisioned("plugins") == provisioned("alerting") == {"apiVersion": 1}
        assert Path(provisioned("dashboards")["providers"][0]["options"]["path"], "sizewise.json").exists()

        assert "prometheus" in [each.name() for each in family]
        up.signal(signal.SIGKILL)
        await until(lambda: not any(map(alive, family)))


async def test_without_prometheus_it_says_how_to_get_it_and_runs_on(job, tmp_path):
    (tmp_path / "sh").symlink_to(shutil.which("sh"))
    with Up("--port=0", "--workers=1", "--monitor", env={"PATH": str(tmp_path)}) as up:
        assert (await job(up.wait_ready(), "1ms")).status == 200
        assert "apt install prometheus" in up.log
