"""In a folder that has no __init__.py, and the name of one of Sizewise's packages."""
