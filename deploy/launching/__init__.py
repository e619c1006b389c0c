"""Starting a layout's processes, and keeping them running."""
