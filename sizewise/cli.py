"""The `sizewise` command. Each package owns its subcommands, and only the one called is imported."""

import os
import sys

from cyclopts import App, CycloptsError, Group, Parameter
from cyclopts.config import Env

from sizewise.config.setting_types import as_typed
from sizewise.errors import SizewiseError, UsageError, one_line

COMMANDS = {
    "demo": ("loadgen.commands.demo:demo", "See the gain on this machine, in under a minute."),
    "worker": ("worker.command:worker", "Run jobs, the most urgent first."),
    "dispatcher": ("dispatcher.command:dispatcher", "Spread HTTP requests over workers or backends."),
    "up": ("deploy.up:up", "Start a cluster on this machine."),
    "check": ("deploy.check:check", "Validate a cluster file."),
    "load": ("loadgen.commands.load:load", "Send an open-loop workload to running servers."),
    "compare": ("loadgen.commands.compare:compare", "Measure setups live, on the same arrivals."),
    "simulate": ("loadgen.commands.simulate:simulate", "Measure setups in virtual time."),
    "predict": ("loadgen.commands.predict:predict", "Compute closed forms and bounds."),
    "trace": ("loadgen.commands.trace:trace", "Say what a traffic log holds."),
    "advise": ("loadgen.commands.advise:advise", "Find the best setup for a traffic log."),
}


def _version() -> str:
    from importlib.metadata import version  # It would add a tenth to the time that each process takes to start.

    return version("sizewise")


def make_app(called: str = "") -> App:
    """A summary spares importing its command. The command `called` has its whole docstring instead."""
    app = App(
        name="sizewise",
        help="A load balancer that uses what each request will cost. "
        "Every flag can also come from a variable: --max-size from SIZEWISE_MAX_SIZE.",
        version=_version,
        config=Env("SIZEWISE_", command=False, show=False),
        default_parameter=Parameter(negative=(), show_default=as_typed),
        group_parameters=Group("Options", sort_key=1),
        help_format="plaintext",
        result_action="return_value",
    )
    for position, (name, (target, summary)) in enumerate(COMMANDS.items()):
        app.command(target, name=name, help=None if name == called else summary, sort_key=position)
    return app


def main() -> None:
    try:
        make_app(*sys.argv[1:2])(exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except (CycloptsError, SizewiseError) as error:
        print("sizewise:", one_line(error), file=sys.stderr)
        sys.exit(2 if isinstance(error, CycloptsError | UsageError) else 1)
    except BrokenPipeError:  # As under `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
