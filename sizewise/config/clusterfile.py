"""The cluster file: TOML with `format = 1`, a `[dispatchers]` table, and `[[workers]]` groups or `[[backends]]`.

A table of processes takes `count` and the flags of its kind of process, spelled as the flags are. A fixed port
counts up within its table. A relative path starts from the file's folder.
"""

import difflib
import json
import re
import tomllib
import types
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Annotated, Any, Self

from sizewise.config.address import LOOPBACK, UNIX, Address
from sizewise.config.backends import BackendSettings
from sizewise.config.setting_types import checked, parsed_by, parser_for
from sizewise.config.settings import DispatcherSettings, Settings, WorkerSettings
from sizewise.errors import UsageError, quoted

FORMAT = 1
_MAX_BYTES = 2**22

Copies = Annotated[int, parsed_by(checked(int, "a whole number from 1 to 1000", lambda n: 1 <= n <= 1000), "N")]


@dataclass(frozen=True)
class Layout:
    """One settings object for each process. Only what they were given is passed on."""

    dispatchers: tuple[DispatcherSettings, ...]
    workers: tuple[WorkerSettings, ...]
    folder: Path | None = None
    """Where the workers run, and so look for `wsgi` and `command`, if not in the current folder."""


@dataclass(frozen=True)
class Group:
    """Processes that differ only in their ports."""

    given: Mapping[str, Any] = field(default_factory=dict)
    count: int = 1
    origin: str = ""
    """The file and table that it came from, to stand in front of an error."""

    def overridden(self, flags: Mapping[str, Any], count: int | None) -> Self:
        origin = self.origin.removesuffix(": ") + " with the flags: " if self.origin and flags else self.origin
        return replace(self, given={**self.given, **flags}, count=count or self.count, origin=origin)

    def members(self) -> Iterator[dict[str, Any]]:
        fixed = {name: at for name, at in self.given.items() if isinstance(at, Address) and at.port}
        if self.count > 1 and any(isinstance(at, Address) and at.path for at in self.given.values()):
            raise UsageError(f"{self.origin}{self.count} processes cannot share a Unix socket")
        for name, at in fixed.items():
            if at.port + self.count > 2**16:
                raise UsageError(f"{self.origin}{name} {at} leaves no room for {self.count} ports up to 65535")
        for index in range(self.count):
            yield {**self.given, **{name: Address(at.host, at.port + index) for name, at in fixed.items()}}


@dataclass(frozen=True)
class ClusterFile:
    dispatchers: Group = field(default_factory=Group)
    workers: tuple[Group, ...] = ()


def read_cluster_file(path: Path) -> ClusterFile:
    document = load_toml(path, "a cluster file", FORMAT)
    dispatchers, workers = document.pop("dispatchers", {}), document.pop("workers", [])
    backends = document.pop("backends", [])
    for key in document:
        parts = "format, [dispatchers] and [[workers]] or [[backends]]"
        raise UsageError(f"{path}: unknown key {quoted(key)}; the file takes {parts}")
    if not isinstance(dispatchers, dict):
        raise UsageError(f"{path}: dispatchers takes one table, headed [dispatchers]")
    for key, tables in ("workers", workers), ("backends", backends):
        if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
            raise UsageError(f"{path}: {key} takes groups, each headed [[{key}]]")
    front = _group(dispatchers, DispatcherSettings, f"{path}: [dispatchers]: ", path.parent)
    if named := [_backend(table, f"{path}: [[backends]] number {n}: ") for n, table in enumerate(backends, 1)]:
        front = replace(front, given={**front.given, "backend": (*front.given.get("backend", ()), *named)})
    return ClusterFile(
        front,
        tuple(
            _group(table, WorkerSettings, f"{path}: [[workers]] group {number}: ", path.parent)
            for number, table in enumerate(workers, 1)
        ),
    )


def dispatcher_settings(path: Path, overrides: Mapping[str, Any]) -> DispatcherSettings:
    """The settings of a dispatcher that runs without a launcher. Only workers with a fixed port can be found."""
    file = read_cluster_file(path)
    given = dict(file.dispatchers.given)
    listens = [member["listen"] for group in file.workers for member in group.members() if "listen" in member]
    if found := [str(reachable(address)) for address in listens if address.port or address.path]:
        given["worker"] = (*given.get("worker", ()), *found)
    if overrides.get("worker") or overrides.get("backend"):
        given = {name: value for name, value in given.items() if name not in ("worker", "backend")}
    return DispatcherSettings(**{**given, **overrides})


def dispatcher_file(given: Mapping[str, Any]) -> str:
    """The text from which `dispatcher_settings` reads these settings back, wherever it is stored."""
    lines = [
        f"{key_of(name)} = {json.dumps(value, default=str, ensure_ascii=False)}"
        for name, value in anchored(given, Path()).items()
        if value is not None
    ]
    # JSON's values are TOML's too, but for one character that JSON does not escape.
    return "\n".join([f"format = {FORMAT}", "[dispatchers]", *lines, ""]).replace("\x7f", "\\u007f")


def key_of(name: str) -> str:
    return name.replace("_", "-")


def reachable(address: Address) -> Address:
    """Where to connect, from the same machine, to a process that listens on `address`."""
    return Address({"0.0.0.0": LOOPBACK, "::": "::1"}.get(address.host, address.host), address.port)


def anchored(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The same settings, with relative paths made to start from `folder`."""
    paths: dict[str, Any] = {name: folder.absolute() / at for name, at in given.items() if isinstance(at, Path)}
    for name, at in given.items():
        if isinstance(at, Address) and at.path:
            paths[name] = Address.parse(f"{UNIX}{folder.absolute() / at.path}")
    for name in "access_log", "decision_log":
        if given.get(name) not in (None, "-"):
            paths[name] = str(folder.absolute() / given[name])
    return {**given, **paths}


def load_toml(path: Path, what: str, known: int) -> dict[str, Any]:
    """Return the file's keys without `format`, which must be the `known` one."""
    document = _load(path, what)
    version = document.pop("format", None)
    if type(version) is int and version > known:
        raise UsageError(f"{path}: format {version} needs a newer Sizewise; this one reads format {known}")
    if str(version) != str(known):
        raise UsageError(f"{path}: format takes {known}; put the line format = {known} above the first table")
    return document


def _load(path: Path, what: str) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise UsageError(f"{path} is too large to be {what}")
    try:
        # JSON's rule for telling UTF-8, -16 and -32 apart holds for any text that opens with a mark or in ASCII.
        text = data.decode(json.detect_encoding(data))
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}: line {line} is not {error.encoding.upper()}; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        hint = (
            '; text and units need quotes, as in "25ms"'
            if re.search("Invalid value|after a statement", str(error))
            else ""
        )
        raise UsageError(f"{path} is not TOML: {error}{hint}") from None


def _group(table: Mapping[str, Any], kind: type[Settings], origin: str, folder: Path) -> Group:
    given = _read(table, {"count": Copies, **typing.get_type_hints(kind, include_extras=True)}, origin)
    count = given.pop("count", 1)
    return Group(anchored(given, folder), count, origin)


def _backend(table: Mapping[str, Any], origin: str) -> str:
    given = _read(table, typing.get_type_hints(BackendSettings, include_extras=True), origin)
    if "url" not in given:
        raise UsageError(f'{origin}it needs a url, such as "http://127.0.0.1:8001"')
    return str(BackendSettings(**given))


def _read(table: Mapping[str, Any], kinds: Mapping[str, Any], origin: str) -> dict[str, Any]:
    names = {key_of(name): name for name in kinds}
    given = {}
    for key, value in table.items():
        if key not in names:
            raise UsageError(f"{origin}unknown key {quoted(key)}; {_advice(key, sorted(names))}")
        try:
            given[names[key]] = _value(value, kinds[names[key]])
        except UsageError as error:
            raise UsageError(f"{origin}{key} {error}") from None
    return given


def _advice(key: str, keys: list[str]) -> str:
    for table, kind in (("[dispatchers]", DispatcherSettings), ("[[workers]]", WorkerSettings)):
        if key in (key_of(each.name) for each in fields(kind)):
            return f"it belongs under {table}"
    close = difflib.get_close_matches(key.lower(), keys, 1, cutoff=0.75)
    return f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"


def _value(value: Any, kind: Any) -> Any:
    bare = typing.get_args(kind)[0] if typing.get_origin(kind) is Annotated else kind
    bare = typing.get_args(bare)[0] if typing.get_origin(bare) in (typing.Union, types.UnionType) else bare
    if typing.get_origin(bare) is tuple and typing.get_args(bare)[0] is str:
        return tuple(_value(item, str) for item in (value if type(value) is list else [value]))
    parse = parser_for(kind)
    text = value if isinstance(value, str) else json.dumps(value, default=str)
    if parse in (str, Path) and not (isinstance(value, str) and value and "\0" not in value):
        raise UsageError(f"takes text in quotes, not {quoted(text)}")
    return parse(text)
