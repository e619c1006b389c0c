"""Adds the repository's source, which lies outside this folder, to the wheel or the sdist of sizewise-server."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_ENTRIES = "sizewise", "_sizewise_short_names.py", "sizewise-short-names.pth"


class AddSource(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        root = here if (here / "src").is_dir() else here.parents[1]  # An sdist has its own copy.
        files = {name: name for name in _ENTRIES}
        if self.target_name == "sdist":
            files = {name: f"src/{name}" for name in files} | {"../LICENSE": "LICENSE"}
        else:
            build_data["extra_metadata"][str(root / "LICENSE")] = "LICENSE"
        if version == "editable":
            del files["sizewise"]
        build_data["force_include"] |= {str(root / "src" / source): name for source, name in files.items()}
