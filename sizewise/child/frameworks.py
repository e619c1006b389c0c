"""Frameworks that keep each session in one process's memory. An application that uses one gets a single process."""

import gc
import sys
from collections.abc import Sequence
from pathlib import PurePath

SOCKET_IO = "Socket.IO"
_FRAMEWORKS = {
    # Its name: the classes of which an application makes an instance, and the programs that serve one.
    "MCP": ("mcp.server.lowlevel.server:Server", "mcp fastmcp"),
    "Gradio": ("gradio.blocks:Blocks", "gradio"),
    "Streamlit": ("streamlit.runtime.runtime:Runtime", "streamlit"),
    "NiceGUI": ("nicegui.app.app:App", ""),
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


def framework_in_command(words: Sequence[str]) -> str:
    """It may come after a few other words, as in `python -m streamlit` or `uv run streamlit`."""
    named = {PurePath(word).name for word in words[:4]}
    return next((name for name, (_, programs) in _FRAMEWORKS.items() if named & set(programs.split())), "")
