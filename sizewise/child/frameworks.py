"""Frameworks that keep each session in one process's memory. An application that uses one gets a single process."""

import contextlib
import gc
import re
import sys
from collections.abc import Sequence
from pathlib import Path, PurePath

SOCKET_IO = "Socket.IO"
_IMPORT = re.compile(r"^(?:import|from) +(mcp\.server|(?!mcp\b)\w+)", re.MULTILINE)
"""MCP's clients import `mcp` too."""
_FRAMEWORKS = {
    # Its name: the classes of which an application makes an instance, and its programs and modules for servers.
    "MCP": ("mcp.server.lowlevel.server:Server", "fastmcp mcp mcp.server"),
    "Gradio": ("gradio.blocks:Blocks", "gradio"),
    "Streamlit": ("streamlit.runtime.runtime:Runtime", "streamlit"),
    "NiceGUI": ("nicegui.app.app:App", "nicegui"),
    "Panel or Bokeh": ("bokeh.application.application:Application", "panel bokeh"),
    "Shiny": ("shiny:App", "shiny"),
    "marimo": ("marimo:App", "marimo"),
    "Jupyter": ("", "jupyter jupyter-lab jupyter-notebook voila"),
    "Solara": ("", "solara"),
    "Chainlit": ("", "chainlit"),
    SOCKET_IO: ("engineio:Server engineio:AsyncServer", ""),
}


def framework_in_memory() -> str:
    """An import alone proves nothing, since a client imports the same package."""
    for name, (classes, _) in _FRAMEWORKS.items():
        places = (each.split(":") for each in classes.split())
        found = (getattr(sys.modules.get(module), attribute, None) for module, attribute in places)
        kinds = tuple(each for each in found if isinstance(each, type))
        if kinds and any(issubclass(type(each), kinds) for each in gc.get_objects()):
            return name
    return ""


def framework_in_command(words: Sequence[str], folder: Path) -> str:
    """Name the framework that the command runs, as in `uv run streamlit`, or that its script imports."""
    named = {PurePath(word).name for word in words[:4]}
    for word in words:
        module = word.partition(":")[0]
        script = folder / (module if module.endswith(".py") else f"{module.replace('.', '/')}.py")
        with contextlib.suppress(OSError, ValueError):
            named.update(_IMPORT.findall(script.read_text(errors="replace")))
    return next((name for name, (_, known) in _FRAMEWORKS.items() if named & set(known.split())), "")
