"""`--user` and `--group`."""

import contextlib
import ctypes
import grp
import os
import pwd
import resource
import sys
from collections.abc import Iterable
from pathlib import Path

from sizewise.errors import UsageError, quoted


def become(user: str | None, group: str | None, files: Iterable[str] = ()) -> None:
    """`files` have been made for the server, and change their owner with it."""
    if user is None and group is None:
        return
    try:
        account = pwd.getpwnam(user) if user and not user.isdecimal() else pwd.getpwuid(int(user or os.getuid()))
        gid = account.pw_gid if not group else int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
    except (KeyError, OverflowError, ValueError):
        given = " and ".join(map(quoted, filter(None, (user, group))))
        raise UsageError(f"--user and --group take names or numbers that exist, not {given}") from None
    if (os.getuid(), os.getgid()) == (account.pw_uid, gid):
        return
    try:
        for file in files:
            with contextlib.suppress(FileNotFoundError):
                os.chown(file, account.pw_uid, gid, follow_symlinks=False)
        _keep_raising_priorities()
        os.initgroups(account.pw_name, gid)
        os.setgid(gid)
        os.setuid(account.pw_uid)
    except PermissionError:
        raise UsageError("--user and --group need to be started as root") from None
    if not (os.access(sys.executable, os.X_OK) and os.access(__file__, os.R_OK)):
        python = Path(sys.executable).resolve()
        raise UsageError(f"--user: {account.pw_name} may not run {python}, or may not read Sizewise's files")
    os.environ.update(HOME=account.pw_dir, USER=account.pw_name, LOGNAME=account.pw_name)
    # A change of user hides a process's /proc files from that user, until it runs another program.
    ctypes.CDLL(None).prctl(4, 1, 0, 0, 0)  # PR_SET_DUMPABLE


def _keep_raising_priorities() -> None:
    """This limit lets a process return to the usual priority, and go no higher. The pool lowers large requests."""
    with contextlib.suppress(OSError, ValueError):
        if 0 <= resource.getrlimit(resource.RLIMIT_NICE)[0] < 20:
            resource.setrlimit(resource.RLIMIT_NICE, (20, 20))
