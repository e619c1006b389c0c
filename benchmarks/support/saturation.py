"""Servers under sixteen closed-loop clients on one page, which leaves nothing to reorder and so shows the price.

The start and the memory are those of the median round. The throughput is the mean of many turns of one second,
since a virtual machine's pace can change by a third within ten.
"""

import statistics
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from benchmarks.support.checks import Check, Row
from benchmarks.support.servers import GRANIAN, rounded, serving


def saturated(
    case: str,
    servers: Mapping[str, Sequence[str]],
    folder: Path,
    rounds: int,
    limits: Mapping[str, float],
    **variables: str,
) -> tuple[list[Row], list[Check]]:
    """The first server is ours. It is held against the peer of the highest throughput; Granian is only shown."""
    alone: dict[str, list[dict[str, float]]] = {name: [] for name in servers}
    for _ in range(rounds):
        for name, command in servers.items():
            with serving(command, folder, **variables) as server:
                alone[name].append({"ready_s": server.ready, **server.footprint()})
    with ExitStack() as stack:
        up = [stack.enter_context(serving(command, folder, **variables)) for command in servers.values()]
        for server in up:
            server.saturate(seconds=2)
        turns = [[server.saturate(seconds=1) for server in up] for _ in range(5 * rounds)]
    rows = [
        {
            "case": case,
            "server": name,
            **{key: statistics.median(each[key] for each in runs) for key in runs[0]},
            "per_second": statistics.mean(each["per_second"] for each in its_turns),
            "errors": sum(each["errors"] for each in its_turns),
        }
        for (name, runs), its_turns in zip(alone.items(), zip(*turns, strict=True), strict=True)
    ]
    ours, best = (
        rows[0],
        max((row for row in rows[1:] if row["server"] != GRANIAN), key=lambda row: row["per_second"]),
    )
    ratios = {key: ours[key] / best[key] for key in ("ready_s", "memory_mb")}
    ratios["time_a_request"] = best["per_second"] / ours["per_second"]
    checks = [
        Check(f"{case}: {key} ÷ {best['server']}", round(ratios[key], 2), most) for key, most in limits.items()
    ]
    return list(map(rounded, rows)), [*checks, Check(f"{case}: errors", ours["errors"])]
