"""Finding an application by its name, in the current folder first."""

import ast
import contextlib
import inspect
import pkgutil
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, cast

_A = {"wsgi": "a WSGI", "asgi": "an ASGI"}


def load(target: str, interface: str) -> Callable[..., Any]:
    """`target` is MODULE:APP, MODULE:FACTORY(LITERALS), or a MODULE that has an `application`."""
    name, bracket, arguments = target.partition("(")
    if "/" in name or name.partition(":")[0].endswith(".py"):
        raise ValueError("it is a file's name; name an application as MODULE:APP, such as shop.web:app")
    call = _literals(bracket + arguments) if bracket else None
    sys.path.insert(0, str(Path.cwd()))
    found = pkgutil.resolve_name(name.strip())
    found = found(*call[0], **call[1]) if call else found
    found = getattr(found, "application", None) if isinstance(found, ModuleType) else found
    if not callable(found):
        raise TypeError(f"it is not {_A[interface]} application; name one as MODULE:APP")
    if (its := _interface_of(found) or interface) != interface:
        raise TypeError(f"it is {_A[its]} application; serve it with --{its}")
    return cast(Callable[..., Any], found)


def _interface_of(application: Callable[..., Any]) -> str | None:
    if inspect.iscoroutinefunction(application) or inspect.iscoroutinefunction(type(application).__call__):
        return "asgi"
    with contextlib.suppress(TypeError, ValueError):
        arguments = inspect.signature(application).parameters.values()
        needed = sum(each.kind <= each.POSITIONAL_OR_KEYWORD and each.default is each.empty for each in arguments)
        return {2: "wsgi", 3: "asgi"}.get(needed) if len(arguments) == needed else None
    return None


def _literals(text: str) -> tuple[list[Any], dict[str, Any]]:
    """A factory's arguments, from their text in brackets."""
    with contextlib.suppress(SyntaxError, ValueError):
        match ast.parse(f"factory{text}", mode="eval").body:
            case ast.Call(ast.Name(), arguments, keywords) if all(each.arg for each in keywords):
                named = {str(each.arg): ast.literal_eval(each.value) for each in keywords}
                return list(map(ast.literal_eval, arguments)), named
    raise ValueError("a factory takes only literal arguments, as in app:make('prod', debug=False)")


def warm_up() -> str:
    """Django imports a site's views for its first request. Doing that now shares them among the children.

    Returns what went wrong, if anything did. The site may serve all the same, once its database is back.
    """
    conf = sys.modules.get("django.conf")
    try:
        if conf and conf.settings.configured and getattr(conf.settings, "ROOT_URLCONF", None):
            pkgutil.resolve_name("django.urls:get_resolver")().reverse_dict  # noqa: B018
    except Exception as error:
        return describe(error)
    return ""


def sources() -> list[str]:
    """The files that the application's modules came from. Asking a lazy module for its file would load it."""
    modules = (each for each in list(sys.modules.values()) if issubclass(type(each), ModuleType))
    files = (object.__getattribute__(each, "__dict__").get("__file__") for each in modules)
    return [file for file in files if isinstance(file, str) and file.isprintable()]


def describe(error: BaseException) -> str:
    """Describe the error, with the last place in the project's own code that it passed through."""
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
