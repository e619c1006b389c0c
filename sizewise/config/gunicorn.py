"""A gunicorn configuration file, and its hooks. They get stand-ins for gunicorn's own server and worker."""

import functools
import importlib
import logging
import os
import re
import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from sizewise.errors import UsageError

HOOKS = "on_starting", "when_ready", "post_fork", "post_worker_init", "worker_exit", "child_exit", "on_exit"
STARTED = "SIZEWISE_STARTED"
"""Set once `on_starting` has run, for the workers that start afterwards."""
_PATCHES = re.compile(rb"^(?:[\w.]+\.)?(?:patch_all|monkey_patch)\(", re.MULTILINE)


@functools.cache
def read_config(path: Path) -> dict[str, Any]:
    """The names that it defines. It runs once in each process."""
    sys.path.append(folder := str(Path.cwd()))
    try:
        if _PATCHES.search(path.read_bytes()):
            raise RuntimeError("its monkey patching would break Sizewise; remove that, or use --serve 'gunicorn …'")
        return runpy.run_path(str(path), run_name="__config__")
    except OSError as error:
        raise UsageError(f"--gunicorn-config: cannot run {path}: {error.strerror}") from None
    except (Exception, SystemExit) as error:
        raise UsageError(f"--gunicorn-config: {path} fails with {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(folder)


@functools.cache
def _own_settings() -> dict[str, Any]:
    """gunicorn's own `Setting` objects by name, if that is installed."""
    try:
        return dict(importlib.import_module("gunicorn.config").Config().settings)
    except ImportError:
        return {}


def validated(config: Mapping[str, Any]) -> dict[str, Any]:
    """Where gunicorn is installed, it reads the file's switches and numbers, and refuses those that are wrong."""
    found = dict(config)
    for name, setting in _own_settings().items():
        if found.get(name) is not None and type(setting.default) in (bool, int):
            try:
                found[name] = setting.validator(found[name])
            except Exception as error:
                raise UsageError(f"--gunicorn-config: gunicorn refuses {name}: {error}") from None
    return found


class Hooks:
    def __init__(self, path: Path | None) -> None:
        self._config = read_config(path) if path else {}
        self._log = logging.Logger("gunicorn.error", logging.INFO)
        self._log.addHandler(logging.StreamHandler(sys.stderr))
        self._pid = os.getpid()

    def has(self, name: str) -> bool:
        return callable(self._config.get(name))

    def run(self, name: str, pid: int | None = None, application: object = None) -> None:
        """`pid` is the child's, for the hooks that are about one. Raises `UsageError`."""
        if not self.has(name):
            return
        worker = [self._stand_in(pid, wsgi=application, age=pid)] if pid else []
        try:
            self._config[name](*([] if name == "post_worker_init" else [self._stand_in(self._pid)]), *worker)
        except Exception as error:
            raise UsageError(f"the hook {name} fails with {type(error).__name__}: {error}") from None

    def start(self) -> None:
        """Run `on_starting`, unless `up` has run it for all its workers."""
        if self.has("on_starting") and STARTED not in os.environ:
            self.run("on_starting")
            os.environ[STARTED] = "1"

    def run_and_log(self, name: str, pid: int | None = None) -> None:
        """Run a hook whose failure must not stop the server."""
        try:
            self.run(name, pid)
        except UsageError as error:
            self._log.error("%s", error)

    def _stand_in(self, pid: int, **more: object) -> SimpleNamespace:
        settings = {name: each.get() for name, each in _own_settings().items()} | self._config
        return SimpleNamespace(pid=pid, log=self._log, cfg=SimpleNamespace(**settings), **more)
