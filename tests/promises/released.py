"""The source of a release, from the repository's history."""

import subprocess
from pathlib import Path


def unpack(commit, folder):
    """Gives the variables under which `python -m sizewise` is that release, or None if the history lacks it."""
    packages = "sizewise", "dispatcher", "worker", "deploy", "loadgen"
    done = subprocess.run(["git", "archive", commit, *packages], cwd=Path(__file__).parents[2], capture_output=True)
    if done.returncode:
        return None
    subprocess.run(["tar", "-x", "-C", folder], input=done.stdout, check=True)
    return {"PYTHONPATH": str(folder)}
