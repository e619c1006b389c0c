"""The project's own, and nothing to do with Sizewise's package of this name."""
