"""Who may connect: the shared secret, its proof, and TLS."""

import codecs
import contextlib
import hmac
import os
import ssl
from pathlib import Path
from typing import Literal

from sizewise.config.settings import DispatcherSettings, Settings
from sizewise.errors import UsageError

SECRET_VARIABLE = "SIZEWISE_SECRET"


def read_secret(settings: Settings) -> bytes:
    """Empty if there is none. It leaves the environment, so that no program that we run inherits it."""
    secret = os.fsencode(os.environ.pop(SECRET_VARIABLE, "")).strip()
    if settings.secret_file:
        try:
            secret = _unmarked(settings.secret_file.read_bytes()).strip()
        except OSError as error:
            raise UsageError(f"--secret-file: cannot read {settings.secret_file}: {error.strerror}") from None
        if not secret:
            raise UsageError(f"--secret-file: {settings.secret_file} is empty")
    return secret


def _unmarked(data: bytes) -> bytes:
    """Text with a byte-order mark, as Windows saves it, in plain UTF-8. Any other bytes are left alone."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        with contextlib.suppress(UnicodeError):
            return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def prove(secret: bytes, role: Literal["dispatcher", "worker"], hello: bytes, challenge: bytes) -> bytes:
    """Both nonces make a proof useless on any other link, and the role keeps it from being sent back."""
    return hmac.digest(secret, b"%s %d %s%s" % (role.encode(), len(hello), hello, challenge), "sha256")


def server_tls(settings: Settings) -> ssl.SSLContext | None:
    if not settings.tls_cert:
        if settings.tls_key:
            raise UsageError("--tls-key needs --tls-cert")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        files = " and ".join(str(path) for path in (settings.tls_cert, settings.tls_key) if path)
        raise UsageError(f"--tls-cert takes a PEM certificate with its key; {files}: {error.strerror}") from None
    return context


def client_tls(ca: Path | None, flag: str) -> ssl.SSLContext:
    """Trusts the certificates in `ca`, or else the system's."""
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise UsageError(f"{flag} takes a file of PEM certificates; {ca}: {error.strerror}") from None


class Credentials:
    """A process's secret and certificates. Connections that are open outlast a change of them."""

    def __init__(self, settings: Settings) -> None:
        self.secret, self.server = read_secret(settings), server_tls(settings)
        self.client = upstream_tls(settings)

    def renew(self, settings: Settings) -> None:
        """Read the files again. Raises `UsageError`, and changes nothing, if one is wrong."""
        secret = read_secret(settings) if settings.secret_file else self.secret
        client = upstream_tls(settings)
        if server_tls(settings) and self.server and settings.tls_cert:
            self.server.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
        self.secret, self.client = secret, client


def upstream_tls(settings: Settings) -> ssl.SSLContext | None:
    ca = settings.upstream_ca if isinstance(settings, DispatcherSettings) else None
    return client_tls(ca, "--upstream-ca") if ca else None
