#!/usr/bin/env bash
# Runs the quick tests on Python 3.12, which gets ArviZ 1.x in place of 0.23.
# PYTHON names the interpreter if it is not python3.12.
set -euo pipefail
cd "$(dirname "$0")/.."

make .venv-3.12/.dev VENV=.venv-3.12 PYTHON="${PYTHON:-python3.12}"
.venv-3.12/bin/python -c '
import sys, arviz
print("Python", sys.version.split()[0], "and ArviZ", arviz.__version__)
assert sys.version_info[:2] == (3, 12) and arviz.__version__.startswith("1.")'
make test VENV=.venv-3.12
