"""From the bytes of a file to numbered lines of text: the one place that decompresses and decodes."""

import codecs
import gzip
import io
import re
import sys
import zlib
from collections.abc import Generator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import cast

from sizewise.errors import UsageError

MAX_LINE = 2**20
"""Characters. No more than this is read of a longer line, however well it compresses."""
_MAX_JSON = 2**27
"""For a file of JSON, which may be one line."""

Line = tuple[int, str]

_JSON = re.compile(r"[\ufeff\s\[]*\{")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Digits are the same in every code page, so taking the wrong one can garble a name but never a number.
codecs.register_error("sizewise.cp1252", _as_windows_1252)


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _decoded(stream: io.BufferedReader | gzip.GzipFile) -> tuple[io.TextIOWrapper, int]:
    """The text, and how long a line of it may be."""
    start = stream.peek(4096)
    encoding = _encoding(start)
    if len(_CONTROL.findall(opening := start.decode(encoding, "replace"))) > len(start) / 50:
        raise UsageError("it is binary: a trace is text, plain or gzipped")
    return io.TextIOWrapper(stream, encoding, "sizewise.cp1252"), _MAX_JSON if _JSON.match(opening) else MAX_LINE


def read_lines(path: str) -> Generator[Line, None, None]:
    """The lines of a file, or of standard input for `-`, that are not blank."""
    if path == "-" and not sys.stdin:
        raise UsageError("it is closed")
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
            plain = cast(io.BufferedReader, file)
            text, most = _decoded(gzip.GzipFile(fileobj=plain) if plain.peek(1).startswith(b"\x1f") else plain)
            stack.callback(text.detach)  # Or it would close standard input.
            for number, line in enumerate(iter(partial(text.readline, most + 1), ""), 1):
                if len(line) > most and not line.endswith("\n"):
                    raise UsageError(f"line {number} is longer than {most:,} characters")
                if (line := line.lstrip("\ufeff").rstrip("\n")) and not line.isspace():
                    yield number, line
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise UsageError("its gzip data is damaged or cut short") from None
    except OSError as error:
        raise UsageError(str(error.strerror or error).lower()) from None
