"""A gunicorn configuration file, and its hooks. They get stand-ins for gunicorn's own server and worker."""

import functools
import importlib
import logging
import os
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from sizewise.errors import UsageError

HOOKS = "on_starting", "when_ready", "post_fork", "post_worker_init", "worker_exit", "child_exit", "on_exit"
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
def _defaults() -> dict[str, Any]:
    """gunicorn's own, if that is installed."""
    try:
        settings = importlib.import_module("gunicorn.config").Config().settings
    except ImportError:
        return {}
    return {name: each.get() for name, each in settings.items()}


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

    def run_and_log(self, name: str, pid: int | None = None) -> None:
        """For a hook whose failure must not stop the server."""
        try:
            self.run(name, pid)
        except UsageError as error:
            self._log.error("%s", error)

    def _stand_in(self, pid: int, **more: object) -> SimpleNamespace:
        return SimpleNamespace(pid=pid, log=self._log, cfg=SimpleNamespace(**_defaults() | self._config), **more)
