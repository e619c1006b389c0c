"""How to start a chosen setup: a command for a shell, or a cluster file."""

import json
import math
import shlex
from collections import Counter
from collections.abc import Mapping

from sizewise.config.backends import BackendSettings
from sizewise.config.clusterfile import FORMAT
from sizewise.config.settings import DispatcherSettings
from sizewise.loadgen.advice.ranking import Entry
from sizewise.loadgen.advice.scenario import Scenario

Flags = Mapping[str, object]
"""One whose value is None is left out."""


def up_command(scenario: Scenario, entry: Entry) -> str:
    """With no speed named, `up` picks one that fits the machine."""
    cluster = scenario.cluster
    flags = {
        "dispatchers": _unless(1, cluster.dispatchers),
        "workers": cluster.workers,
        "speed": _unless("1", ",".join(f"{speed:.12g}" for speed in cluster.speed)),
        "slots": _unless(1, cluster.slots),
        "task": "timer" if cluster.task == "timer" else None,
        "fair-share": cluster.fair_share,
        "policy": entry.setup.policy,
        "scheduler": entry.setup.scheduler,
    }
    return shlex.join(["sizewise", "up", *_arguments(flags | _limits(scenario, entry))])


def dispatcher_command(scenario: Scenario, entry: Entry) -> str:
    """In front of the reader's own servers, for which ports of this machine stand in."""
    flags = {"policy": entry.setup.policy, "backend-slots": scenario.cluster.slots, **_limits(scenario, entry)}
    speeds = enumerate(scenario.cluster.speeds, 8001)
    urls = (str(BackendSettings(url=f"http://127.0.0.1:{port}", speed=speed)) for port, speed in speeds)
    backends = [word for url in urls for word in ("--backend", url)]
    return shlex.join(["sizewise", "dispatcher", *_arguments(flags), *backends])


def cluster_file(scenario: Scenario, entry: Entry) -> str:
    """The same cluster as `up_command` starts."""
    cluster, limits = scenario.cluster, _limits(scenario, entry)
    tables = [_table("[dispatchers]", {"count": cluster.dispatchers, "policy": entry.setup.policy, **limits})]
    for speed, count in Counter(cluster.speeds).items():
        group = {
            "count": count,
            "scheduler": entry.setup.scheduler,
            "speed": None if cluster.speed == (1,) else speed,
            "slots": cluster.slots,
            "task": "timer" if cluster.task == "timer" else None,
            "max-size": limits["max-size"],
        }
        tables.append(_table("[[workers]]", group))
    hint = '# To serve your own code, give the workers wsgi or asgi = "MODULE:APP", or serve = "COMMAND".\n'
    return "\n".join([f"{hint}format = {FORMAT}\n", *tables])


def _limits(scenario: Scenario, entry: Entry) -> dict[str, int | None]:
    """Where the defaults would refuse the log's own jobs, limits with room to spare."""
    records, defaults = entry.noisy.records, DispatcherSettings()
    assert records

    def raised(default: float, needed: float) -> int | None:
        return 10 ** math.ceil(math.log10(2 * needed)) if scenario.timed and needed > default else None

    return {
        "max-size": raised(defaults.max_size, max(records.work)),
        "timeout": raised(defaults.timeout, max(records.response)),
    }


def _unless(default: object, value: object) -> object:
    return None if value == default else value


def _arguments(flags: Flags) -> list[str]:
    return [word for name, value in flags.items() if value is not None for word in (f"--{name}", str(value))]


def _table(heading: str, keys: Flags) -> str:
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None]
    return "\n".join([heading, *lines, ""])
