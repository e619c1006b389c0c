"""The nginx block of docs/operate/production.md, run by the real nginx."""

import re
import shutil
import socket
import subprocess
from types import SimpleNamespace

import pytest

from tests.deploy.launched import Up
from tests.integration.mirrors import APPS
from tests.integration.processes import free_port, until

NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")


def listens(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


@pytest.mark.skipif(not NGINX, reason="nginx is not installed")
async def test_it_passes_a_websocket_a_large_upload_and_a_slow_response(client, job, tmp_path, pytestconfig):
    block = re.search(
        r"```nginx\n(.*?)```", (pytestconfig.rootpath / "docs/operate/production.md").read_text(), re.S
    )[1]
    with Up("--port=0", "--slots=1", "--asgi=mirror:asgi", cwd=APPS).wait_ready() as up:
        port, block = free_port(), block.replace("127.0.0.1:8080", up.address)
        folders = "".join(
            f"{each}_temp_path {each};" for each in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        (tmp_path / "nginx.conf").write_text(
            "daemon off; master_process off; pid pid; error_log stderr; events {} "
            "http { proxy_read_timeout 100ms; "  # In place of nginx's default of a minute.
            f"access_log off; {folders} server {{ listen 127.0.0.1:{port}; {block} }} }}"
        )
        nginx = subprocess.Popen([NGINX, "-p", tmp_path, "-c", "nginx.conf"])
        try:
            await until(lambda: listens(port))
            front = SimpleNamespace(url=f"http://127.0.0.1:{port}")
            async with client.ws_connect(front.url) as websocket:
                assert await websocket.receive_str() == "hello"
            with (tmp_path / "body").open("w+b") as body:
                body.truncate(50 * 2**20)
                assert (await job(front, method="POST", data=body)).status == 200
            assert (await job(front, path="/sleep?seconds=0.3")).status == 200
        finally:
            nginx.terminate()
            nginx.wait()
