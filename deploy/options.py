"""The options of `up`: its flags merged with a gunicorn configuration file, and the user to run as."""

import os
import re
import sys
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from sizewise.config.gunicorn import read_config, validated
from sizewise.config.settings import ACCESS, Application
from sizewise.deploy.planning.gunicorn import translate
from sizewise.deploy.planning.plan import Shape
from sizewise.errors import UsageError

_USUAL_FILE = "gunicorn.conf.py"


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Account:
    user: Annotated[str | None, ACCESS, Parameter(metavar="NAME")] = None
    """Run as this user, once the port is open."""
    group: Annotated[str | None, ACCESS, Parameter(metavar="NAME")] = None
    """Run as this group; the user's own if not given."""


@dataclass(frozen=True)
class UpOptions:
    """The flags, over whatever a gunicorn configuration says."""

    shape: Shape
    flags: dict[str, Any]
    account: Account
    remarks: tuple[str, ...] = ()


def gather(cluster: Path | None, shape: Shape, flags: dict[str, Any], account: Account) -> UpOptions:
    if cluster and not cluster.exists() and re.fullmatch(r"[\w.]+:\w.*", str(cluster)):
        raise UsageError(f"an application needs its flag: --wsgi {cluster}, or --asgi")
    if not shape.gunicorn_config:
        unused = (shape.wsgi or shape.asgi) and ((shape.chdir or Path()) / _USUAL_FILE).exists()
        remark = f"{_USUAL_FILE} is not read unless you give --gunicorn-config {_USUAL_FILE}"
        return UpOptions(shape, flags, account, (remark,) if unused else ())
    file = shape.gunicorn_config.absolute()
    found = translate(validated(read_config(file)), bool(flags.get("tls_cert")))
    os.environ.update(found.variables)
    theirs = found.settings
    if shape.code:
        theirs = {name: value for name, value in theirs.items() if name not in ("wsgi", "asgi")}
    own = {each.name: theirs.pop(each.name) for each in fields(Application) if each.name in theirs}
    if "processes" in own:  # Flags come first.
        own["processes"] = max(own["processes"], shape.slots or 1, shape.min_processes or 1)
    shape = replace(
        shape, gunicorn_config=file, **{name: own[name] for name in own if getattr(shape, name) is None}
    )
    if not (shape.wsgi or shape.asgi):
        raise UsageError(f"--gunicorn-config: {file.name} has no wsgi_app, so add --wsgi or --asgi")
    user, group = theirs.pop("user", None), theirs.pop("group", None)
    ignored = "; ".join(f"{', '.join(names)} ({why})" for why, names in found.ignored.items())
    remarks = (f"ignored in {file.name}: {ignored}",) if ignored else ()
    return UpOptions(
        shape, theirs | flags, Account(user=account.user or user, group=account.group or group), remarks
    )


def remark(options: UpOptions) -> None:
    """Written directly, since the log's thread must not start before a fork."""
    for line in options.remarks:
        print(f"sizewise: {line}", file=sys.stderr, flush=True)
