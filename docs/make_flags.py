"""Writes flags.md from the commands' own settings: `python docs/make_flags.py`. A test keeps the page current."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, get_args, get_origin

from cyclopts import Argument

from sizewise.cli import COMMANDS, make_app
from sizewise.config.setting_types import as_typed

_SERVERS = "up", "dispatcher", "worker"
_OPENING = """# All flags

This page is generated from the settings by `python docs/make_flags.py`. `sizewise COMMAND --help` shows the same
texts.

Every flag can also come from an environment variable: `--max-size` from `SIZEWISE_MAX_SIZE`. The flags of
`dispatcher` and `worker` are also the keys of a [cluster file](deploy.md#the-cluster-file). A time is a number of
seconds, or has a unit, as in `25ms` or `2m`. The [glossary](glossary.md) explains the terms.
"""


def _choices(hint: object) -> Iterator[str]:
    for each in get_args(hint):
        yield from [each] if get_origin(hint) is Literal else _choices(each)


def _placeholder(argument: Argument) -> str:
    kinds = {argument.hint, *get_args(argument.hint)}
    if bool in kinds:
        return ""
    return "|".join(_choices(argument.hint)) or argument.parameter.metavar or ("PATH" if Path in kinds else "TEXT")


def _cells(argument: Argument) -> tuple[str, ...]:
    parameter, default = argument.parameter, argument.field_info.default
    names = argument.names if argument.name == "--preload" else parameter.name
    show = parameter.show_default if callable(parameter.show_default) else as_typed
    shown = None if default is argument.field_info.empty else show(default)
    meaning = " ".join(parameter.help.split()).replace("*", "\\*")
    cells = (
        f"`{' '.join([', '.join(names), _placeholder(argument)]).strip()}`",
        f"`{shown}`" if shown else "",
        meaning,
    )
    return tuple(each.replace("|", "\\|") for each in cells)


def _tables(commands: Sequence[str]) -> Iterator[str]:
    groups: dict[object, dict[tuple[str, ...], list[str]]] = {}
    for command in commands:
        for argument in make_app(command)[command].assemble_argument_collection(parse_docstring=True):
            if argument.show and argument.name.startswith("--"):
                group = argument.parameter.group[0]
                key = (group.sort_key, group.name) if commands == _SERVERS else None
                groups.setdefault(key, {}).setdefault(_cells(argument), []).append(command)
    for key in sorted(groups):
        yield f"\n### {key[1]}\n" if key else ""
        yield "| Flag | Default | Meaning | Commands |\n|---|---|---|---|"
        for cells, names in sorted(groups[key].items(), key=lambda row: row[0][0].replace("`", " ")):
            yield f"| {' | '.join(cells)} | {'all three' if len(names) == 3 and key else ', '.join(names)} |"


def page() -> str:
    others = tuple(each for each in COMMANDS if each not in _SERVERS)
    servers = "## `up`, `dispatcher` and `worker`", *_tables(_SERVERS)
    return "\n".join([_OPENING, *servers, "\n## The other commands", *_tables(others), ""])


if __name__ == "__main__":
    Path(__file__).with_name("flags.md").write_text(page(), encoding="utf-8")
