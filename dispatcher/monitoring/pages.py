"""Each page is one file with the shared parts put in, so it needs nothing else from any server."""

from pathlib import Path


def with_parts(page: Path) -> str:
    parts = Path(__file__).with_name("parts.html").read_text(encoding="utf-8")
    return page.read_text(encoding="utf-8").replace("<!-- parts -->", parts)
