"""`sizewise top`."""

import contextlib
import http.client
import json
import time
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from sizewise.config.address import Address
from sizewise.config.setting_types import Duration
from sizewise.config.units import format_time
from sizewise.errors import SizewiseError, UsageError
from sizewise.runtime.network_errors import explain

_UNLIMITED = 2**20
_COLOURS = {"running": "green", "paused": "yellow", "asleep": "blue", "sharing": "cyan"}


def top(admin: str, /, *, interval: Duration = 1.0, once: bool = False) -> None:
    """Show the open requests, with those that have started at the top. Ctrl-C ends it.

    Parameters
    ----------
    admin
        The admin port of a running server, as PORT, HOST:PORT or a URL.
    interval
        The time between updates.
    once
        Print one table and exit. This is the default if the output is not a terminal.
    """
    try:
        address = Address.parse(admin.removeprefix("http://").rstrip("/"))
    except UsageError as error:
        raise UsageError(f"ADMIN {error}") from None
    console = Console()
    if once or not console.is_terminal:
        Console(width=_UNLIMITED).print(_screen(address, None))
        return
    first = _screen(address, console.height - 5)
    with (
        contextlib.suppress(KeyboardInterrupt),
        Live(first, console=console, screen=True, auto_refresh=False) as live,
    ):
        while True:
            time.sleep(interval)
            try:
                live.update(_screen(address, console.height - 5), refresh=True)
            except SizewiseError as error:
                live.update(Text(str(error), style="red"), refresh=True)


def _screen(address: Address, most: int | None) -> Group:
    """Draw the open requests. With `most`, the table fits the terminal; otherwise nothing is cut."""
    found = _fetch(address, "/requests" + ("" if most is None else f"?limit={max(most, 1)}"))
    if not found.keys() >= {"requests", "states"}:
        raise SizewiseError(f"{address} is not the admin port of Sizewise 0.3 or later")
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="bold", expand=most is not None)
    for name in "PID", "STATE", "AGE", "CPU", "ESTIMATE":
        table.add_column(name, justify="left" if name == "STATE" else "right", no_wrap=True, min_width=7)
    table.add_column("TENANT", no_wrap=True, max_width=None if most is None else 12)
    table.add_column("REQUEST", no_wrap=True, ratio=1)
    for each in found["requests"]:
        times = ("-" if each[name] is None else format_time(each[name]) for name in ("age", "cpu", "estimate"))
        state = _text(each["state"], _COLOURS.get(each["state"], ""))
        request = _text(f"{each['method']} {each['target']}")
        table.add_row(_text(each["pid"] or "-"), state, *times, _text(each["tenant"] or "-"), request)
    states = ", ".join(f"{count} {state}" for state, count in sorted(found["states"].items()))
    return Group(
        _text(f"Sizewise at {address}: {states or 'no request is under way'}"), *_usage(address), "", table
    )


def _usage(address: Address) -> list[Text]:
    """Who takes the scarce resource, and who holds processes. A worker's port and release 0.3 say neither."""
    status = _fetch(address, "/status")
    if not status.get("scarce", {}).get("route"):
        return []
    resource, route, tenant = (status["scarce"][key] for key in ("resource", "route", "tenant"))
    most = "Most CPU time" if resource == "cpu" else "Processes held longest"
    held = (
        f"{each[kind]} {format_time(each['seconds'])}"
        for kind in ("route", "tenant")
        for each in status["held"][f"{kind}s"][:2]
    )
    gave_up = status["requests"]["cancelled"]
    return [
        _text(f"{most}: {route}, tenant {tenant}. Clients that gave up: {gave_up}"),
        _text(f"Time held: {', '.join(held)}"),
    ]


def _text(value: object, style: str = "") -> Text:
    """Neither markup nor a terminal's escapes."""
    return Text("".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(value)), style)


def _fetch(address: Address, path: str) -> dict[str, Any]:
    try:
        with contextlib.closing(http.client.HTTPConnection(address.host, address.port, timeout=5)) as connection:
            connection.request("GET", path)
            found = json.loads(connection.getresponse().read())
    except OSError as error:
        raise SizewiseError(f"cannot reach {address}: {explain(error)}; was it started with --admin?") from None
    except (ValueError, http.client.HTTPException):
        found = None
    return found if isinstance(found, dict) else {}
