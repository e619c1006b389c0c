"""Whom a request is really from: `--trust-proxy`, and the headers in which proxies say so.

A trusted peer's headers are believed, and stay. Anyone else's are dropped.
"""

import functools
import ipaddress
import logging
import re
from collections.abc import Sequence

from sizewise.errors import UsageError, quoted
from sizewise.http.exchange import Exchange
from sizewise.wire.messages import Endpoints

log = logging.getLogger(__name__)

_PAIR = re.compile(r'([a-z]{1,16})=(?:"([^"]*)"|([^;,\s]*))|,')
"""Of `Forwarded` (RFC 7239), or the comma between two hops."""
_NODE = re.compile(r"\[([^]]*)\].*|([^:]*):[^:]*|(.*)")
"""An address, with or without a port."""
_MOST_HOPS = 32
_SCHEMES = {
    b"x-forwarded-proto": ("https", "wss"),
    b"x-forwarded-protocol": ("https", "ssl"),
    b"x-forwarded-ssl": ("on",),
}
"""Each header that may give the scheme, with its words for a secure one."""


class Networks:
    def __init__(self, given: Sequence[str], flag: str) -> None:
        self._networks = []
        for text in (each.strip() for listed in given for each in listed.split(",")):
            try:
                self._networks += [] if text == "none" else [ipaddress.ip_network(text, strict=False)]
            except ValueError:
                raise UsageError(
                    f"{flag} takes a network such as 10.0.0.0/8, or none, not {quoted(text)}"
                ) from None
        self.any = bool(self._networks)
        self.hold = functools.lru_cache(maxsize=1024)(self._hold)

    def _hold(self, peer: str) -> bool:
        address = ipaddress.ip_address(_address(peer) or "0.0.0.0")
        return any(address in network for network in self._networks)


class Proxies:
    def __init__(self, trusted: Sequence[str]) -> None:
        self._peers = Networks(trusted, "--trust-proxy")
        named = [each for listed in trusted for each in listed.split(",") if not each.strip().endswith("/0")]
        self._is_proxy = Networks(named, "--trust-proxy").hold
        """To trust every peer is not to take every address in the header for a proxy's."""
        self._warned = False

    def trusts(self, peer: str, endpoints: Endpoints) -> bool:
        """A Unix socket has a path and no port. Its permissions have already chosen its peers."""
        return self._peers.hold(peer) or (self._peers.any and bool(endpoints[1]) and not endpoints[2])

    def identify(self, exchange: Exchange) -> None:
        """Set the exchange's `client`, and perhaps `secure`, from its `peer` and its headers."""
        exchange.client = exchange.peer
        said: dict[bytes, str] = {}
        for name, value in exchange.headers:
            if (name := name.lower()).startswith(b"x-forwarded-") or name == b"forwarded":
                said[name] = said.get(name, "") + "," + value.decode("latin-1").lower()
        if not said:
            return
        if not self.trusts(exchange.peer, exchange.endpoints):
            if b"x-forwarded-proto" in said and not self._warned:
                self._warned = True
                log.warning(
                    "ignoring X-Forwarded-Proto from %s; if that is your proxy, give --trust-proxy", exchange.peer
                )
            exchange.headers = [each for each in exchange.headers if each[0].lower() not in said]
            return
        hop = self._client_among(_hops(said))
        exchange.client = hop.get("for", exchange.peer)
        if name := next((name for name in _SCHEMES if name in said), b""):
            exchange.secure = said[name].split(",")[1].strip() in _SCHEMES[name]
        elif "proto" in hop:
            exchange.secure = hop["proto"] in ("https", "wss")

    def _client_among(self, hops: list[dict[str, str]]) -> dict[str, str]:
        """The nearest hop that is not a trusted proxy. What stands before it may be the client's invention."""
        found: dict[str, str] = {}
        for hop in reversed(hops[-_MOST_HOPS:]):
            address = _address(hop.pop("for", ""))
            found |= {**hop, "for": address} if address else hop
            if not (address and self._is_proxy(address)):
                break
        return found


def _hops(said: dict[bytes, str]) -> list[dict[str, str]]:
    if b"x-forwarded-for" in said:
        return [{"for": node} for node in said[b"x-forwarded-for"].split(",")[1:]]
    hops: list[dict[str, str]] = [{}]
    for key, in_quotes, bare in _PAIR.findall(said.get(b"forwarded", "")):
        if key:
            hops[-1][key] = in_quotes or bare
        else:
            hops.append({})
    return hops


def _address(node: str) -> str | None:
    match = _NODE.fullmatch(node.strip())
    try:
        address = ipaddress.ip_address("".join(match.groups("")).partition("%")[0] if match else "")
    except ValueError:
        return None
    return str(getattr(address, "ipv4_mapped", None) or address)
