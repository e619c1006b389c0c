"""`sizewise check`."""

from pathlib import Path

from deploy.planning.plan import Shape, make_plan
from deploy.summary import describe
from sizewise.runtime.process import cores


def check(file: Path, /) -> None:
    """Validate a cluster file, and say what it describes. Nothing is started.

    Parameters
    ----------
    file
        The cluster file.
    """
    plan = make_plan(file, Shape(), {}, monitored=False, cores=cores())
    print(f"{file} is valid.", *describe(plan), sep="\n")
