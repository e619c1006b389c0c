"""Whose a request is, and how much it matters: `--tenant`, `--tenant-weight`, `--priority` and their kin.

Nothing is stored for a tenant here, but for a small cache. A key may be a secret, so only its keyed hash goes on.
"""

import fnmatch
import functools
import hashlib
import ipaddress
import os
import re
import secrets
from collections.abc import Sequence
from typing import Self
from urllib.parse import unquote_to_bytes

from sizewise.config.settings import Settings
from sizewise.config.units import parse_number
from sizewise.errors import UsageError, quoted
from sizewise.http.exchange import HeaderList, RequestState
from sizewise.http.proxies import Networks

_SOURCE = re.compile(r"(header|cookie):([\w!#$%&'*+.^`|~-]+)", re.ASCII)
_PATTERN = re.compile(r"(?:([A-Z-]+) +)?([/*]\S*)")
_OWN_SECRET = secrets.token_bytes(16)
_LONGEST_SHOWN, _LONGEST_PATH = 64, 1024


class RequestKey:
    """A value that a request carries: `header:NAME` or `cookie:NAME`."""

    def __init__(self, match: re.Match[str]) -> None:
        self._in_cookie, self._name = match[1] == "cookie", match[2].encode()
        self._header = b"cookie" if self._in_cookie else self._name.lower()

    @classmethod
    def parse(cls, spec: str) -> "RequestKey | None":
        return cls(match) if (match := _SOURCE.fullmatch(spec)) else None

    def read(self, headers: HeaderList) -> bytes | None:
        values = [value for name, value in headers if name.lower() == self._header]
        if self._in_cookie:
            pairs = (pair.strip().partition(b"=") for pair in b";".join(values).split(b";"))
            values = [value for name, _, value in pairs if name == self._name]
        return values[0] if values else None


class Patterns:
    """Rules such as 'POST /export/*=2', of which the first that matches a request applies."""

    def __init__(self, flag: str, texts: Sequence[str]) -> None:
        rules = [_numbered(flag, "'/path/*=10'", text) for text in texts]
        self._rules, self.numbers = [_rule(flag, text) for text, _ in rules], [number for _, number in rules]

    @classmethod
    def of_limits(cls, texts: Sequence[str]) -> Self:
        for text in texts:
            if not re.fullmatch(r".+=\s*([1-9][0-9]{0,2}|1000)", text):
                raise UsageError(
                    f"--route-limit takes '/path/*=2', with a count from 1 to 1000, not {quoted(text)}"
                )
        return cls("--route-limit", texts)

    def match(self, request: RequestState) -> int | None:
        """The place of its rule."""
        path = unquote_to_bytes(request.target[:_LONGEST_PATH].partition(b"?")[0]).decode(errors="replace")
        for place, (method, pattern) in enumerate(self._rules):
            if method in (None, request.method) and pattern.match(path):
                return place
        return None


class Classifier:
    def __init__(self, settings: Settings, secret: bytes = b"") -> None:
        """Dispatchers that share a `secret` give a tenant the same name."""
        self._job_headers_from = Networks(settings.job_headers_from, "--job-headers-from")
        self._restricted, self._ignoring = bool(settings.job_headers_from), settings.ignore_job_headers
        self._none, self._key = settings.tenant == "none", RequestKey.parse(settings.tenant)
        if not (self._key or self._none or settings.tenant == "client"):
            wanted = "client, header:NAME, cookie:NAME or none"
            raise UsageError(f"--tenant takes {wanted}, not {quoted(settings.tenant)}")
        self._shown = settings.show_tenants
        self._hash_key = hashlib.blake2b(secret or _OWN_SECRET, person=b"tenant").digest()
        weights = (_numbered("--tenant-weight", "KEY=N", text, secret=True) for text in settings.tenant_weight)
        self._weights = {_network(key) if not self._key else os.fsencode(key): number for key, number in weights}
        self._priorities = Patterns("--priority", settings.priority)
        self._tenant = functools.lru_cache(maxsize=1024)(self._tenant_of)

    def believes_job_headers(self, peer: str) -> bool:
        return self._job_headers_from.hold(peer) if self._restricted else not self._ignoring

    def classify(self, request: RequestState) -> None:
        """A request without the key is its address's."""
        job = request.job
        if self._none:
            job.tenant = "-"
        else:
            key = self._key and self._key.read(request.headers)
            job.tenant, job.weight = (self._tenant_of if key and len(key) > 256 else self._tenant)(
                key or request.client
            )
        if self._priorities.numbers and (rule := self._priorities.match(request)) is not None:
            job.priority = self._priorities.numbers[rule]

    def _tenant_of(self, key: bytes | str) -> tuple[str, float]:
        """Bytes are a key, and text is an address."""
        raw = key if isinstance(key, bytes) else _network(key)
        digest = hashlib.blake2b(raw, digest_size=6, key=self._hash_key, person=b"%d" % (raw is key)).hexdigest()
        shown = raw[:_LONGEST_SHOWN].decode("ascii", "backslashreplace")
        name = digest if not self._shown else shown if len(raw) <= _LONGEST_SHOWN else f"{shown}…{digest}"
        return name, self._weights.get(raw, 1.0)


def _network(address: str) -> bytes:
    """Return the address, or its /64 for IPv6, since one subscriber has all of that."""
    try:
        parsed = ipaddress.ip_address(address.partition("%")[0].removesuffix("/64"))
    except ValueError:
        return os.fsencode(address)
    if parsed.version == 6 and not parsed.ipv4_mapped:
        return str(ipaddress.ip_network((parsed, 64), strict=False)).encode()
    return str(getattr(parsed, "ipv4_mapped", parsed)).encode()


def _numbered(flag: str, example: str, text: str, secret: bool = False) -> tuple[str, float]:
    key, _, number = text.rpartition("=")
    try:
        if key.strip() and 1e-3 <= (value := parse_number(number)) <= 1e3:
            return key.strip(), value
    except UsageError:
        pass
    raise UsageError(
        f"{flag} takes {example}, with a number from 0.001 to 1000" + ("" if secret else f", not {quoted(text)}")
    )


def _rule(flag: str, text: str) -> tuple[str | None, re.Pattern[str]]:
    if not (match := _PATTERN.fullmatch(text)) or "?" in text:
        raise UsageError(f"{flag} takes a path with no query, as in 'POST /export/*=2', not {quoted(text)}")
    return match[1], re.compile(fnmatch.translate(match[2].replace("[", "[[]")))
