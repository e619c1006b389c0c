"""Loads the package `sizewise` from the folder where sizewise-server keeps its copy.

This file is installed as `sizewise.py`. Python prefers a package to a module beside it, so the file does not run
while the full package is installed there. Unlike a .pth file, it also works after `pip install --target`.
"""

import os
import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec

copy = os.path.join(os.path.dirname(__file__), "_sizewise_server")  # noqa: PTH118, PTH120
# If sizewise-server.pth has put the copy on the path, an editable install of the full package comes before it.
folders = sys.path if copy in sys.path else [copy]
packages = [each for each in folders if os.path.isfile(f"{each}/sizewise/__init__.py")]  # noqa: PTH113
spec = PathFinder.find_spec("sizewise", packages)
assert spec and spec.loader
sys.modules["sizewise"] = package = module_from_spec(spec)
spec.loader.exec_module(package)

if __name__ == "__main__":
    from runpy import run_module

    run_module("sizewise", run_name="__main__", alter_sys=True)
