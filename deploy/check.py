"""`sizewise check`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from sizewise.deploy.planning.plan import Shape, make_plan
from sizewise.deploy.planning.validation import check_code
from sizewise.deploy.summary import describe
from sizewise.errors import UsageError
from sizewise.runtime.machine import cores

Target = Annotated[str | None, Parameter(metavar="MODULE:APP")]


def check(
    file: Path | None = None, /, *, wsgi: Target = None, asgi: Target = None, chdir: Path | None = None
) -> None:
    """Import an application, or validate a cluster file and say what it describes. No port is opened.

    Parameters
    ----------
    file
        The cluster file.
    wsgi
        Import this WSGI application.
    asgi
        Import this ASGI application.
    chdir
        The folder to import it in.
    """
    if not (file or wsgi or asgi):
        raise UsageError("give a cluster file, or an application with --wsgi or --asgi")
    plan = make_plan(file, Shape(wsgi=wsgi, asgi=asgi, chdir=chdir), {}, monitored=False, cores=cores())
    check_code(plan.layout, f"{file}: " if file else "")
    print(*([f"{file} is valid.", *describe(plan)] if file else [f"{wsgi or asgi} can be imported."]), sep="\n")
