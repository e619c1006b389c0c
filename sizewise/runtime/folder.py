"""The current folder, by the name that it was given. A deployment may point that link at a new release."""

import contextlib
import os
from pathlib import Path

from sizewise.errors import UsageError


def named_folder() -> Path:
    """Return the current folder as the shell names it, with its links. Call this before a link is switched."""
    named = os.environ.get("PWD", "")
    with contextlib.suppress(OSError):
        if named and Path(named).samefile("."):
            return Path(named)
    try:
        return Path.cwd()
    except FileNotFoundError:
        raise UsageError("the current folder has been deleted") from None


def resolved(folder: Path) -> Path:
    """Where the name leads now."""
    if not os.path.isdir(real := os.path.realpath(folder)):  # noqa: PTH112
        raise UsageError(f"there is no folder {folder} to run in (--chdir)")
    return Path(real)


def follow(folder: Path) -> None:
    """Move to where the name leads now, since the release that it led to may be deleted next."""
    for place in (folder, *folder.parents):  # In a folder that is gone, no path could be made absolute.
        with contextlib.suppress(OSError):
            os.chdir(place)
            return
