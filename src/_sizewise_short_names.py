"""Lets `worker` stand for `sizewise.worker`, and so for the other three packages, unless the name is taken.

Programs for releases 0.1 and 0.2 import them by these short names. Every other finder is asked first, so an
application's own `worker` wins however it is installed, even as a folder with no `__init__.py`.

A .pth file imports this whenever Python starts, so it imports nothing that is not loaded by then.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from importlib.machinery import ModuleSpec
    from types import CodeType, ModuleType

_NAMES = "deploy", "dispatcher", "loadgen", "worker"


class ShortNames:
    """A finder and a loader. Both names lead to one module, so classes are the same under either."""

    def find_spec(self, name: str, path: "Sequence[str] | None" = None, _: object = None) -> "ModuleSpec | None":
        package = name.partition(".")[0]
        if package not in _NAMES:
            return None
        if name != package and getattr(sys.modules.get(package), "__name__", "") != f"sizewise.{package}":
            return None
        from importlib.util import find_spec, spec_from_loader

        others = (each for each in sys.meta_path if each is not self and hasattr(each, "find_spec"))
        theirs = next(filter(None, (each.find_spec(name, path) for each in others)), None)
        if name == package and theirs and not _is_in_our_checkout(theirs):
            return None
        if not (find_spec("sizewise") and (ours := find_spec(f"sizewise.{name}"))):
            return None
        is_package = ours.submodule_search_locations is not None
        return spec_from_loader(name, self, origin=ours.origin, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: "ModuleSpec") -> None:
        pass

    def exec_module(self, module: "ModuleType") -> None:
        __import__(full := f"sizewise.{module.__name__}")
        sys.modules[module.__name__] = sys.modules[full]

    def get_code(self, name: str) -> "CodeType":
        """For `python -m`."""
        return compile(f"import runpy; runpy.run_module('sizewise.{name}', run_name='__main__')", name, "exec")


def _is_in_our_checkout(spec: "ModuleSpec") -> bool:
    """The root of a checkout may be on the path. Its folders are ours, and must not be imported a second time."""
    folder = os.path.dirname(spec.origin or "")  # noqa: PTH120
    return bool(folder) and os.path.realpath(f"{folder}/../sizewise/{spec.name}") == os.path.realpath(folder)


sys.meta_path.insert(0, ShortNames())
