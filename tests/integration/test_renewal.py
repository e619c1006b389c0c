"""SIGHUP takes a new secret, CA and certificate, and cuts no link."""

import asyncio
import signal
import ssl
import subprocess

from tests.deploy.launched import Up
from tests.integration.peers import all_up, holding


def issue(folder, secret):
    """A certificate that is its own CA, and a secret."""
    options = "-x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=x -keyout key -out cert"
    command = "openssl", "req", *options.split(), "-addext", "subjectAltName=IP:127.0.0.1"
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    (folder / "secret").write_text(secret)
    return (folder / "cert").read_text()


async def hang_up(*processes):
    for process in processes:
        process.signal(signal.SIGHUP)
        await asyncio.to_thread(process.wait_ready)


def certificate_of(process):
    return ssl.get_server_certificate(tuple(process.address.split(":")))


async def test_each_process_reads_its_files_again(start, client, tmp_path):
    issue(tmp_path, "old")
    flags = "--secret-file=secret", "--tls-cert=cert", "--tls-key=key"
    worker = start.worker("--task=timer", *flags, cwd=tmp_path)
    dispatcher = start.dispatcher([worker], *flags, "--upstream-ca=cert", cwd=tmp_path)
    sent = asyncio.ensure_future(client.get(f"https://{dispatcher.address}", headers={"Job-Size": "1h"}, ssl=False))
    await holding(worker, 1)

    renewed = issue(tmp_path, "new")
    await hang_up(worker, dispatcher)
    assert certificate_of(worker) == certificate_of(dispatcher) == renewed and sent.cancel()
    await all_up(start.dispatcher([worker], "--secret-file=secret", "--upstream-ca=cert", cwd=tmp_path))
    assert dispatcher.log.count("connected") == 1
    worker.signal(signal.SIGKILL)
    worker.popen.wait()
    await holding(dispatcher, 0)
    fresh = start.worker("--task=timer", *flags, cwd=tmp_path, listen=worker.address)
    assert (await client.get(f"https://{dispatcher.address}", ssl=False)).status == 200

    (tmp_path / "cert").write_text("cut short")
    await hang_up(fresh, dispatcher)
    for process in (fresh, dispatcher):
        assert certificate_of(process) == renewed and "reload refused" in process.log


async def test_up_passes_it_on_though_no_setting_has_changed(tmp_path):
    issue(tmp_path, "old")
    with Up("--port=0", "--workers=1", "--tls-cert=cert", "--tls-key=key", cwd=tmp_path) as up:
        up.wait_ready()
        renewed = issue(tmp_path, "new")
        await hang_up(up)
        assert certificate_of(up) == renewed
