"""Which model a request asks for. No I/O happens here."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

import msgspec

from sizewise.config.backends import BackendSettings
from sizewise.errors import Refusal, quoted
from sizewise.http.exchange import Exchange
from sizewise.model.job import Placement
from sizewise.runtime.spool import Body

MAX_DECODED = 4 * 2**20
_ENDS = 2**16
_NAMED = re.compile(rb'"model"\s*:\s*"([^"\\]{1,256})"|name="model"\r\n\r\n([^\r]{1,256})\r\n')
"""In a body that is too large to decode, or that is a multipart form."""


class _Asking(msgspec.Struct):
    model: str | None = None


_decode = msgspec.json.Decoder(_Asking).decode


def model_of(body: Body) -> str | None:
    if len(body) <= MAX_DECODED and body[:2] != b"--":
        try:
            return _decode(body[:]).model
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return None
    found = _NAMED.search(body[:_ENDS]) or _NAMED.search(body[-_ENDS:])
    return (found[1] or found[2]).decode(errors="replace") if found else None


def untagged(model: str) -> str:
    """Return the model's name without the tag `latest`, which Ollama assumes."""
    return model.removesuffix(":latest")


class Catalogue:
    """The models that backends list, whether or not those are up."""

    def __init__(self, backends: Sequence[BackendSettings], health_path: str | None = None) -> None:
        self.names = dict.fromkeys(name for backend in backends for name in backend.models)
        self._known = set(map(untagged, self.names))
        self._open = not all(backend.models for backend in backends)
        self._health = (health_path or "").encode()

    def needs_no_slot(self, exchange: Exchange) -> bool:
        return exchange.method in ("GET", "HEAD") and bool(self.names or exchange.target == self._health)

    def answer(self, exchange: Exchange) -> bool:
        """Answer it here if it asks for the list. Else note its model, or raise `Refusal`."""
        path = exchange.target.partition(b"?")[0].rstrip(b"/")
        if exchange.method in ("GET", "HEAD") and path in (b"/v1/models", b"/api/tags"):
            body = msgspec.json.encode(self._as_openai() if path == b"/v1/models" else self._as_ollama())
            exchange.respond(200, b"OK", [(b"Content-Type", b"application/json")], body, True)
            return True
        about = unquote(path.removeprefix(b"/v1/models/")) if path.startswith(b"/v1/models/") else None
        if model := about or model_of(exchange.body):
            if not ((known := untagged(model) in self._known) or self._open):
                detail = f"there is no model {quoted(model)}; the models are {', '.join(self.names)}"
                raise Refusal(404, detail, code="model_not_found")
            exchange.job.placement = Placement(untagged(model) if known else "")
        return False

    def _as_openai(self) -> object:
        listed = [{"id": name, "object": "model", "created": 0, "owned_by": "sizewise"} for name in self.names]
        return {"object": "list", "data": listed}

    def _as_ollama(self) -> object:
        names = dict.fromkeys(name if ":" in name else f"{name}:latest" for name in self.names)
        unknown = {"modified_at": "1970-01-01T00:00:00Z", "size": 0, "digest": "0" * 64, "details": {}}
        return {"models": [{"name": name, "model": name, **unknown} for name in names]}
