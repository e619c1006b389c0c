"""Sphinx's settings. `make docs` builds the site, and index.rst has its navigation."""

project = html_title = "Sizewise"
extensions = ["myst_parser", "sphinxcontrib.mermaid"]
exclude_patterns = ["README.md"]  # index.rst includes it.
myst_heading_anchors = 3
myst_fence_as_directive = ["mermaid"]
html_theme = "furo"
html_show_copyright = False
