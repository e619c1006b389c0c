"""The `sizewise` command. Each package owns its subcommands, and only the one called is imported."""

import io
import os
import sys
from typing import TYPE_CHECKING

from cyclopts import App, CycloptsError, Group, Parameter
from cyclopts.config import Env
from cyclopts.help import DefaultFormatter, HelpPanel

from sizewise.config.foreign_flags import advice_for
from sizewise.config.setting_types import as_typed
from sizewise.errors import SizewiseError, UsageError, need_linux, needing_full_install, one_line

if TYPE_CHECKING:
    from rich.console import Console, ConsoleOptions

COMMANDS = {
    "demo": ("sizewise.loadgen.commands.demo:demo", "See the gain on this machine, in under a minute."),
    "worker": ("sizewise.worker.command:worker", "Run an application for dispatchers on other machines."),
    "dispatcher": ("sizewise.dispatcher.command:dispatcher", "Spread HTTP requests over workers or backends."),
    "up": ("sizewise.deploy.up:up", "Serve an application, or start a cluster, on this machine."),
    "top": ("sizewise.deploy.top:top", "Show the requests that a server is working on."),
    "watch": ("sizewise.deploy.watch.command:watch", "Serve a live page that shows a whole cluster at work."),
    "check": ("sizewise.deploy.check:check", "Import an application, or validate a cluster file."),
    "reload": ("sizewise.deploy.reload:reload", "Load new code into a running server, and wait for the result."),
    "load": ("sizewise.loadgen.commands.load:load", "Send an open-loop workload to running servers."),
    "compare": ("sizewise.loadgen.commands.compare:compare", "Measure setups live, on the same arrivals."),
    "simulate": ("sizewise.loadgen.commands.simulate:simulate", "Measure setups in virtual time."),
    "predict": ("sizewise.loadgen.commands.predict:predict", "Compute closed forms and bounds."),
    "study": ("sizewise.loadgen.commands.study:study", "Run or resume the sweeps of a study's file."),
    "reproduce": ("sizewise.loadgen.commands.study:reproduce", "Draw one of the papers' figures."),
    "trace": ("sizewise.loadgen.commands.trace:trace", "Say what a traffic log holds."),
    "advise": ("sizewise.loadgen.commands.advise:advise", "Find the best setup for a traffic log."),
}
_NEED_LINUX = "demo worker dispatcher up check reload compare".split() + ["load", "watch"] * (os.name != "posix")
_SWEPT = (
    "--dispatchers --workers --slots --subset --skew --task --fair-share --size-noise --tenants --seed --warmup "
    "--delay --report-delay --report-gap --patience"
).split()


def _version() -> str:
    from importlib.metadata import distributions  # It would add a tenth to the time that a process takes to start.

    installed = (each.version for name in ("sizewise", "sizewise-server") for each in distributions(name=name))
    return next(installed, "not installed")


class _Formatter(DefaultFormatter):
    """Wraps each flag's text to the terminal, and not where its docstring's lines happen to end."""

    def __call__(self, console: "Console", options: "ConsoleOptions", panel: HelpPanel) -> None:
        for entry in panel.entries:
            text = entry.description.primary_renderable
            text.plain = " ".join(text.plain.split())
        super().__call__(console, options, panel)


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
        help_formatter=_Formatter(),
        result_action="return_value",
    )
    for position, (name, (target, summary)) in enumerate(COMMANDS.items()):
        app.command(target, name=name, help=None if name == called else summary, sort_key=position)
    return app


def _with_sweeps(words: list[str]) -> list[str]:
    """`--workers 2,4` is parsed as `--workers 2`, and a hidden flag carries the whole list to the command."""
    words, sweeps = list(words), []
    for place, word in enumerate(words if words[:1] in (["simulate"], ["compare"], ["predict"]) else ()):
        flag, equals, values = word.partition("=")
        values = values if equals else "".join(words[place + 1 : place + 2])
        if flag in _SWEPT and "," in values:
            words[place + (not equals)] = f"{flag}=" * bool(equals) + values.partition(",")[0]
            sweeps.append(f"--sweep={flag[2:]}={values}")
    return [*words[:1], *sweeps, *words[1:]]


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="replace")  # Tables have signs such as ±.
    command = "".join(sys.argv[1:2])
    try:
        if command in _NEED_LINUX:
            need_linux(command)
        if command in ("up", "dispatcher"):
            from sizewise.runtime.systemd import take_activated_sockets

            take_activated_sockets()
        with needing_full_install("this command"):
            make_app(*sys.argv[1:2])(_with_sweeps(sys.argv[1:]), exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except (CycloptsError, SizewiseError) as error:
        foreign = isinstance(error, CycloptsError) and command in ("up", "worker", "dispatcher")
        print(
            "sizewise:", (foreign and advice_for(sys.argv[2:], one_line(error))) or one_line(error), file=sys.stderr
        )
        sys.exit(2 if isinstance(error, CycloptsError | UsageError) else 1)
    except BrokenPipeError:  # As under `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
