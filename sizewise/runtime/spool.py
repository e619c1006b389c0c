"""Request bodies. A small one stays in memory, and a large one goes to a file that has no name.

The file lasts for as long as somebody holds the body, and it goes with the process however that ends.
"""

import contextlib
import errno
import logging
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from sizewise.config.settings import Settings
from sizewise.errors import Refusal, UsageError
from sizewise.model.job import Job
from sizewise.model.shares import TenantQuota, share_floor

log = logging.getLogger(__name__)

IN_MEMORY = 2**18
"""The most bytes of one body that are kept in memory."""
_DISK_SHARE = 0.9
"""Of the space that would be free without the spool. The rest is left to the application."""


class Spool:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        usual = [os.environ.get("TMPDIR"), "/var/tmp", "/tmp"]  # /tmp is often held in memory.
        self._folders = [settings.spool_dir] if settings.spool_dir else [Path(each) for each in usual if each]
        self.bytes = 0
        self.quota = TenantQuota(share_floor(settings.fair_share))
        self._warned = False
        if settings.spool_dir:
            try:
                tempfile.TemporaryFile(dir=settings.spool_dir).close()
            except OSError as error:
                raise UsageError(f"--spool-dir: cannot write to {settings.spool_dir}: {error.strerror}") from None

    def new_file(self) -> tuple[IO[bytes], int]:
        """Return a new file, and the most that all files may hold. It is in memory if no folder is writable."""
        given = self._settings.max_spooled_bytes
        for folder in self._folders:
            with contextlib.suppress(OSError):
                disk = os.statvfs(folder)
                fitting = int(_DISK_SHARE * (disk.f_bavail * disk.f_frsize + self.bytes))
                return tempfile.TemporaryFile(dir=folder, buffering=0), given or fitting
        return os.fdopen(os.memfd_create("body"), "r+b", buffering=0), self._settings.max_queued_bytes

    def failed(self, error: OSError) -> Refusal:
        if not self._warned:
            self._warned = True
            log.warning("cannot spool a request's body: %s (--spool-dir)", error.strerror)
        status = 507 if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else 503
        return Refusal(status, f"the body cannot be stored: {error.strerror} (--spool-dir)", "shed")


class SpooledBody:
    """It has a length, and its slices are bytes."""

    _length = 0

    def __init__(self, spool: Spool, job: Job) -> None:
        self._spool, self._job = spool, job
        self._file, self._limit = spool.new_file()

    def __del__(self) -> None:
        self._count(-self._length)
        if file := getattr(self, "_file", None):
            file.close()

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, part: slice) -> bytes:
        start, stop, _ = part.indices(self._length)
        return os.pread(self._file.fileno(), max(stop - start, 0), start)

    def rewound(self) -> int:
        """Return the descriptor, for another process to read from the start."""
        self._file.seek(0)
        return self._file.fileno()

    def check_room(self, more: int) -> None:
        if self._length + more > self._limit:
            detail = f"the body is larger than the {self._limit} bytes that can be stored"
            raise Refusal(507, f"{detail} (--spool-dir, --max-spooled-bytes)", "shed")
        quota, limit = self._spool.quota, self._limit
        has_others = quota.held.get(self._job.tenant, 0) > self._length
        if has_others and not quota.is_within_share(self._job, limit, more):
            limit -= limit // 10 if quota.floor else 0  # The last tenth is for tenants that hold little.
        if self._spool.bytes + more > limit:
            raise Refusal(503, "too many large bodies are being held (--spool-dir, --max-spooled-bytes)")

    def append(self, data: bytes | bytearray) -> None:
        self.check_room(len(data))
        rest = memoryview(data)
        while rest:
            self._count(written := self._file.write(rest))
            rest = rest[written:]

    def _count(self, more: int) -> None:
        self._length, self._spool.bytes = self._length + more, self._spool.bytes + more
        self._spool.quota.change(self._job, more)


Body = bytes | SpooledBody


class IncomingBody:
    """Its methods raise `Refusal` if the body cannot be kept."""

    def __init__(self, spool: Spool, job: Job, length: int | None) -> None:
        """`length` is the declared one."""
        self._spool, self._job = spool, job
        self.in_memory = bytearray()
        self.spooled: SpooledBody | None = None
        if length and length > IN_MEMORY:
            with self._storing() as body:
                body.check_room(length)

    def __len__(self) -> int:
        return len(self.in_memory if self.spooled is None else self.spooled)

    def append(self, data: bytes) -> None:
        if self.spooled is None and len(self.in_memory) + len(data) <= IN_MEMORY:
            self.in_memory += data
            return
        with self._storing() as body:
            body.append(self.in_memory + data if self.in_memory else data)
            self.in_memory.clear()

    def whole(self) -> Body:
        return bytes(self.in_memory) if self.spooled is None else self.spooled

    @contextlib.contextmanager
    def _storing(self) -> Iterator[SpooledBody]:
        try:
            if self.spooled is None:
                self.spooled = SpooledBody(self._spool, self._job)
            yield self.spooled
        except OSError as error:
            raise self._spool.failed(error) from None


def up_to(limit: int, body: Body) -> bytes:
    """The whole body if it is no longer than the limit, and else nothing."""
    return body[:] if len(body) <= limit else b""
