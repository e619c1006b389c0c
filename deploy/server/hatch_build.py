"""The build hook of both packages. src/README.md explains what each package installs."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.builders.wheel import WheelBuilder

_COPY = "_sizewise_server"


class Hook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        is_server = self.metadata.name == "sizewise-server"
        root = here.parents[1] if is_server and not (here / _COPY).is_dir() else here  # An sdist has its own copy.
        if version == "editable" and not (root / "src/sizewise/worker").is_dir():
            raise SystemExit(
                f"An editable install needs symbolic links, and {root} has none. "
                "Install without -e, or clone again with: git clone -c core.symlinks=true"
            )
        if not is_server:
            return

        files = build_data["force_include"]
        build_data.get("extra_metadata", files)[str(root / "LICENSE")] = "LICENSE"  # Only a wheel has the former.
        if version == "editable":
            return
        if self.target_name == "wheel":
            files[str(here / "loader.py")] = "sizewise.py"
        if root == here:
            files |= {
                str(file): str(file.relative_to(here)) for file in here.glob(f"{_COPY}/**/*") if file.is_file()
            }
        else:
            for file in WheelBuilder(str(root)).recurse_included_files():  # What the full package's wheel holds.
                if not file.path.endswith(".pth"):
                    files[file.path] = f"{_COPY}/{file.distribution_path}"
