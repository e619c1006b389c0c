#!/bin/sh
# Start a cluster from a checkout: makes the virtual environment if need be, then runs `sizewise up "$@"`.
# PYTHON names the interpreter to make it with, and VENV where it goes, as for the Makefile.
set -eu

root=$(CDPATH='' cd -- "$(dirname -- "$(readlink -f -- "$0")")/.." && pwd)
venv=${VENV:-$root/.venv}
python=${PYTHON:-python3}
marker=$venv/.has-base

if [ ! -e "$marker" ] || [ "$root/pyproject.toml" -nt "$marker" ]; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
        echo "local.sh: $python is not Python 3.11 or later; name one with PYTHON=python3.11" >&2
        exit 1
    fi
    echo "Installing Sizewise in $venv" >&2
    [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check --editable "$root"
    touch "$marker"
fi

exec "$venv/bin/sizewise" up "$@"
