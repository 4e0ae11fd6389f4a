"""The process of one table: `python -m benchmarks.measure MODULE FUNCTION FILE CORE...`."""

import os
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.pages import markdown
from benchmarks.tables import TRIAL


def main(module: str, function: str, file: str, *cores: str) -> None:
    if hasattr(os, "sched_setaffinity"):  # before NumPy and JAX count the cores
        os.sched_setaffinity(0, map(int, cores))
    if TRIAL in os.environ:
        import_module("benchmarks.trial").shrink()
    found = getattr(import_module(module), function).measure()
    frames = found if isinstance(found, list) else [found]
    Path(file).write_text("\n\n".join(map(markdown, frames)), "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
