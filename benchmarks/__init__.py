"""Measures the tables of the manual. `make benchmarks` runs `python -m benchmarks`.

Each module in `sections/` has the page of the same name in `docs/benchmarks/`, and each of its
functions that is marked `@table` has a place on that page. To add a table, write such a function.
"""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

# The exact answers live with the tests, and some models with the examples.
sys.path += [str(ROOT / "tests"), str(ROOT / "examples")]
