"""Finding an application by its name, in the current folder first."""

import inspect
import pkgutil
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import cast
from wsgiref.types import WSGIApplication

_OUR_PACKAGES = "worker", "dispatcher", "deploy", "loadgen"


def load(target: str) -> WSGIApplication:
    """`target` is MODULE:APP, MODULE:FACTORY(), or a MODULE that has an `application`."""
    if "/" in target or target.partition(":")[0].endswith(".py"):
        raise ValueError("it is a file's name; name an application as MODULE:APP, such as shop.web:app")
    here = Path.cwd()
    sys.path.insert(0, str(here))
    for name in _OUR_PACKAGES:
        # A folder with no __init__.py would lose to our package of the same name, wherever that is on the path.
        if (here / name).is_dir() and not any((here / f"{name}{end}").exists() for end in (".py", "/__init__.py")):
            sys.modules[name] = package = ModuleType(name)
            package.__path__ = [str(here / name)]
    found = pkgutil.resolve_name(target.removesuffix("()"))
    found = found() if target.endswith("()") else found
    found = getattr(found, "application", None) if isinstance(found, ModuleType) else found
    if not callable(found):
        raise TypeError("it is not a WSGI application; name one as MODULE:APP")
    if inspect.iscoroutinefunction(found) or inspect.iscoroutinefunction(type(found).__call__):
        raise TypeError("it is an ASGI application; run it under uvicorn, and name that with --backend")
    return cast(WSGIApplication, found)


def describe(error: BaseException) -> str:
    """With the last place in the project's own code that it passed through."""
    own = [each for each in traceback.extract_tb(error.__traceback__) if _is_own(Path(each.filename))]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {str(error)[:500]}{place}".encode(errors="replace").decode()


def _is_own(file: Path) -> bool:
    """A project's folder often holds its virtual environment too."""
    return (
        file.is_relative_to(Path.cwd())
        and "site-packages" not in file.parts
        and file.parent != Path(__file__).parent
    )
