"""A request as variables: CGI's for a command, and with WSGI's added for an application."""

import functools
import io
import os
import stat
import sys
from collections.abc import Iterable
from typing import IO, Any, Self
from urllib.parse import unquote_to_bytes

from sizewise.wire.codec import CHUNK
from sizewise.wire.messages import Headers, Submit


def cgi_variables(
    method: str, target: bytes, headers: Iterable[tuple[bytes, bytes]], client: str
) -> dict[str, str]:
    """A request's head as RFC 3875 has it, with one character for each byte."""
    uri = target.decode("latin-1")
    variables = {
        "REQUEST_METHOD": method,
        "REQUEST_URI": uri,
        "QUERY_STRING": uri.partition("?")[2],
        "REMOTE_ADDR": client,
    }
    for name, raw in headers:
        if b"_" in name:  # X_Forwarded_For would pass for X-Forwarded-For.
            continue
        key, value = name.decode("latin-1").upper().replace("-", "_"), raw.decode("latin-1")
        key = key if key in ("CONTENT_TYPE", "CONTENT_LENGTH") else f"HTTP_{key}"
        if key in variables:
            value = variables[key] + ("; " if key == "HTTP_COOKIE" else ", ") + value
        variables[key] = value
    return variables


def below_root(path: str, root_path: str) -> str:
    """What follows the root. A path that lacks the root is taken to have lost it to a proxy."""
    return path[len(root_path) :] if f"{path}/".startswith(f"{root_path}/") else path


class FileWrapper:
    """`wsgi.file_wrapper`: can seek, for a request of a range. It fills each frame, unless a read could wait."""

    def __init__(self, filelike: IO[bytes], blksize: int = 8192) -> None:
        self.filelike, self.blksize = filelike, max(blksize, CHUNK) if _is_stored(filelike) else blksize

    def __getattr__(self, name: str) -> Any:
        return getattr(self.filelike, name)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        if piece := self.filelike.read(self.blksize):
            return piece
        raise StopIteration


def _is_stored(filelike: IO[bytes]) -> bool:
    try:
        return isinstance(filelike, io.BytesIO) or stat.S_ISREG(os.fstat(filelike.fileno()).st_mode)
    except (AttributeError, OSError, TypeError, ValueError):
        return False


def make_environ(request: Submit, body: IO[bytes], root_path: str) -> dict[str, Any]:
    """`root_path` has one character for each byte."""
    environ = _without_target(request.method, request.headers, request.client, request.secure, root_path).copy()
    uri = environ["REQUEST_URI"] = environ["RAW_URI"] = request.target.decode("latin-1")
    path, _, environ["QUERY_STRING"] = uri.partition("?")
    if "%" in path:
        path = unquote_to_bytes(path.encode("latin-1")).decode("latin-1")
    environ["PATH_INFO"] = below_root(path, root) if (root := environ["SCRIPT_NAME"]) else path
    environ["SERVER_PROTOCOL"] = "HTTP/1.1" if request.is_http11 else "HTTP/1.0"
    environ["REMOTE_PORT"] = str(request.endpoints[0] if request.client == request.peer else 0)
    if request.request_id:
        environ["HTTP_X_REQUEST_ID"] = request.request_id
    if request.request_start:
        environ["HTTP_X_REQUEST_START"] = request.request_start
    environ["wsgi.input"], environ["wsgi.errors"] = body, sys.stderr
    return environ


@functools.lru_cache(maxsize=16)  # A client sends the same headers again and again.
def _without_target(method: str, headers: Headers, client: str, secure: bool, root_path: str) -> dict[str, Any]:
    variables = cgi_variables(method, b"", headers, client)
    root_path = next(
        (value.decode("latin-1") for name, value in headers if name.upper() == b"SCRIPT_NAME"), root_path
    )
    host, colon, port = (variables.get("HTTP_HOST") or "localhost").rpartition(":")
    if not (colon and port.isdigit()):
        host, port = host + colon + port, "443" if secure else "80"
    return {
        **variables,
        "SCRIPT_NAME": root_path,
        "SERVER_NAME": host,
        "SERVER_PORT": port,
        "SERVER_SOFTWARE": "sizewise",
        "wsgi.version": (1, 0),
        "wsgi.url_scheme": "https" if secure else "http",
        "wsgi.input_terminated": True,
        "wsgi.file_wrapper": FileWrapper,
        "wsgi.multithread": False,
        "wsgi.multiprocess": True,
        "wsgi.run_once": False,
    }
