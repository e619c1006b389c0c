"""`sizewise check`."""

from pathlib import Path

from sizewise.deploy.planning.plan import Shape, make_plan
from sizewise.deploy.planning.validation import check_code
from sizewise.deploy.summary import describe
from sizewise.runtime.machine import cores


def check(file: Path, /) -> None:
    """Validate a cluster file, import its application, and say what it describes. No port is opened.

    Parameters
    ----------
    file
        The cluster file.
    """
    plan = make_plan(file, Shape(), {}, monitored=False, cores=cores())
    check_code(plan.layout, f"{file}: ")
    print(f"{file} is valid.", *describe(plan), sep="\n")
