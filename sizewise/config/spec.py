"""Spec strings, which name a policy, a scheduler, a distribution or a size estimator.

    name
    name:key=value,key=value
    package.module:Class:key=value

A spec's parameters are the keyword arguments of the class that it names, parsed by their annotations (see
`setting_types`). An item without `=` continues the value before it, so `cutoffs=1ms,10ms` is one list.
"""

import inspect
import pkgutil
import sys
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Self, TypeVar

from sizewise.config.setting_types import parser_for
from sizewise.errors import UsageError, needing_full_install, quoted

T = TypeVar("T")


@dataclass(frozen=True)
class Spec:
    name: str
    parameters: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> Self:
        name, _, rest = text.strip().partition(":")
        attribute, _, after = rest.partition(":")
        if attribute.isidentifier() and attribute[0].isupper():
            name, rest = f"{name}:{attribute}", after
        parameters: dict[str, str] = {}
        key = None
        for item in rest.split(",") if rest else ():
            before, equals, value = (part.strip() for part in item.partition("="))
            if equals and before in parameters:
                raise UsageError(f"{quoted(text)} gives {quoted(before)} twice")
            if equals:
                key, parameters[before] = before, value
            elif key is not None:
                parameters[key] += "," + before
            else:
                raise UsageError(f"{quoted(text)} is not of the form name:key=value,key=value")
        return cls(name, parameters)

    def split(self, name: str, keys: Iterable[str]) -> tuple["Spec", "Spec"]:
        """Return a spec called `name` with the parameters in `keys`, and this spec without them."""
        taken = {key: self.parameters[key] for key in keys if key in self.parameters}
        left = {key: value for key, value in self.parameters.items() if key not in taken}
        return Spec(name, taken), Spec(self.name, left)

    def lookup(
        self, what: str, table: Mapping[str, str], base: Callable[..., T], own: type | None = None
    ) -> type[T]:
        """The class that this spec names: through `table`, which holds dotted names, or the user's own.

        The caller gives that as `own` if it has it, since a notebook's class cannot be imported by its name.
        """
        if own:
            found: object = own
        elif self.name in table:
            with needing_full_install(f"the {what} {self.name}"):
                found = pkgutil.resolve_name(table[self.name])
        elif ":" in self.name:
            found = _import_own(what, self.name)
        else:
            raise UsageError(f"unknown {what} {quoted(self.name)}; choose from {', '.join(table)}")
        if base not in getattr(found, "__mro__", ()) or inspect.isabstract(found):
            raise UsageError(f"{what} {quoted(self.name)} is not a complete subclass of {base.__name__}")
        return typing.cast(type[T], found)

    def build(self, factory: Callable[..., T], *, also: Iterable[str] = (), **context: object) -> T:
        """Call `factory` with the parameters, and with those items of `context` that it has arguments for.

        `also` names the parameters that a wrapper has taken, for the list of valid ones in an error.
        """
        declared, hints = _arguments_of(factory)
        keys = {name.replace("_", "-"): name for name in declared if name not in context}
        arguments: dict[str, Any] = {name: context[name] for name in declared if name in context}
        for key, text in self.parameters.items():
            if key not in keys:
                valid = ", ".join([*keys, *also]) or "none"
                raise UsageError(f"{self.name} has no parameter {quoted(key)}; it takes {valid}")
            kind = hints.get(keys[key], type(declared[keys[key]].default))
            try:
                arguments[keys[key]] = parser_for(kind)(text)
            except UsageError as error:
                raise UsageError(f"{self.name}: {key} {error}") from None
        for key, name in keys.items():
            if name not in arguments and declared[name].default is inspect.Parameter.empty:
                raise UsageError(f"{self.name} needs {key}=; it takes {', '.join(keys)}")
        try:
            return factory(**arguments)
        except ValueError as error:
            raise UsageError(f"{self.name}: {error}") from None


def takes(factory: Callable[..., object], argument: str) -> bool:
    return argument in _arguments_of(factory)[0]


@cache  # A simulation builds one scheduler for each of its workers.
def _arguments_of(factory: Callable[..., object]) -> tuple[dict[str, inspect.Parameter], dict[str, Any]]:
    """The constructor's named arguments, and their annotations."""
    declared = {
        name: parameter
        for name, parameter in inspect.signature(factory).parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    try:
        return declared, typing.get_type_hints(getattr(factory, "__init__"), include_extras=True)  # noqa: B009
    except NameError as error:
        raise UsageError(f"cannot read the annotations of {factory.__name__}: {error}") from None


def _import_own(what: str, name: str) -> object:
    # Last on the path, so that no file in the user's folder hides a library that we have yet to import.
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:  # Importing runs the user's code, which can raise anything.
        raise UsageError(f"cannot load {what} {quoted(name)}: {type(error).__name__}: {error}") from None
