"""What code a result came from, so that an old result never passes for that of changed code."""

import functools
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from sizewise import errors

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_DECISIVE = "model", "wire", "dispatcher", "worker", "loadgen/simulation", "loadgen/workloads", "loadgen/results.py"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()[:16]


@functools.cache
def of_sizewise() -> str:
    """A researcher may edit a built-in policy in a clone, with no change of version."""
    paths = (Path(errors.__file__).parent / each for each in _DECISIVE)
    files = (file for path in paths for file in (sorted(path.rglob("*.py")) or [path]))
    return digest(*(hashlib.sha256(file.read_bytes()).digest() for file in files))


def of_classes(*own: type | None) -> str:
    """The user's classes count with what they use, but without the rest of their file, such as the sweep."""
    return digest(of_sizewise(), *(part for each in own for part in _parts(each, set())))


def is_users(module: ModuleType | None) -> bool:
    name, file = getattr(module, "__name__", ""), getattr(module, "__file__", None)
    return name == "__main__" or not (
        name.partition(".")[0] == "sizewise" or not file or file.startswith(_LIBRARIES)
    )


def _parts(thing: Any, seen: set[int]) -> Iterator[object]:
    if isinstance(thing, str | bytes | int | float | None):
        yield thing
    elif isinstance(thing, set | frozenset):
        yield sorted(repr(list(_parts(each, seen))) for each in thing)
    elif isinstance(thing, ModuleType):
        yield Path(thing.__file__).read_bytes() if is_users(thing) and thing.__file__ else thing.__name__
    elif isinstance(thing, type | FunctionType) and (id(thing) in seen or _is_library(thing)):
        yield thing.__qualname__
    elif hasattr(thing, "tobytes") and not isinstance(thing, type):
        yield thing.tobytes()
    elif id(thing) not in seen:
        for each in _contents(thing):
            yield from _parts(each, seen | {id(thing)})


def _is_library(thing: type | FunctionType) -> bool:
    return thing.__module__ in sys.modules and not is_users(sys.modules[thing.__module__])


def _contents(thing: Any) -> list[Any]:
    if isinstance(thing, type):
        ours = {k: v for k, v in vars(thing).items() if callable(v) or not k.startswith(("__", "_abc_"))}
        return [*thing.__bases__, ours]
    if isinstance(thing, FunctionType):
        used = {name: thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__}
        cells = [each.cell_contents for each in thing.__closure__ or ()]
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, *cells, used]
    if isinstance(thing, CodeType):
        return [thing.co_code, *thing.co_names, *thing.co_consts]
    if isinstance(thing, Mapping):
        return [each for pair in thing.items() for each in pair]
    if isinstance(thing, list | tuple):
        return list(thing)
    wrapped = (getattr(thing, name, None) for name in ("fget", "func", "args", "keywords", "__wrapped__"))
    return [type(thing), *wrapped, None if _is_library(type(thing)) else getattr(thing, "__dict__", None)]


def _names(code: CodeType) -> list[str]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each))
    return [*code.co_names, *inner]
