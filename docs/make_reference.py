"""Writes reference/flags.md and reference/api.md from the code. A test keeps both pages current."""

import inspect
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, get_args, get_origin

from cyclopts import Argument

import sizewise
from sizewise.cli import COMMANDS, make_app
from sizewise.config.setting_types import as_typed

_SERVERS = "up", "dispatcher", "worker"
_OPENING = """# All flags

This page is generated from the settings by `python docs/make_reference.py`. `sizewise COMMAND --help` shows
the same texts.

Every flag can also come from an environment variable: `--max-size` from `SIZEWISE_MAX_SIZE`. The flags of
`dispatcher` and `worker` are also the keys of a [cluster file](../operate/deploy.md#the-cluster-file). A time is
a number of seconds, or has a unit, as in `25ms` or `2m`. The [glossary](../start/glossary.md) explains the terms.
"""
_API_OPENING = """This page is generated from the docstrings. Each name is in the package `sizewise`, and
[Using Python](../research/python.md) has examples."""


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


def flags() -> str:
    others = tuple(each for each in COMMANDS if each not in _SERVERS)
    servers = "## `up`, `dispatcher` and `worker`", *_tables(_SERVERS)
    return "\n".join([_OPENING, *servers, "\n## The other commands", *_tables(others), ""])


def _signature(function: object) -> str:
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def api() -> str:
    parts = ["# The Python API", _API_OPENING]
    for name in sorted(sizewise.__all__, key=lambda name: (name[0].isupper(), name)):
        member = getattr(sizewise, name)
        parts += [f"## `{name}{'' if inspect.isclass(member) else _signature(member)}`", inspect.getdoc(member)]
        for key, value in vars(member).items():
            if isinstance(value, property):
                parts.append(f"`{name}.{key}`: {inspect.getdoc(value)}")
    return "\n\n".join(parts) + "\n"


PAGES = {"flags.md": flags, "api.md": api}

if __name__ == "__main__":
    for file, make in PAGES.items():
        (Path(__file__).parent / "reference" / file).write_text(make(), encoding="utf-8")
