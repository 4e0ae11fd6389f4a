"""A switch for each departure from a paper, so that what it does can be measured.

`pytest --without NAME` runs any tests with one turned off. `make benchmarks` shows how far the
answers on known models then move.
"""

from importlib import import_module
from typing import NamedTuple

import jax

FAMILIES = ("posteriors", "points", "solvers")


class Departure(NamedTuple):
    method: str  # on whose trials it is judged
    test: str  # which fails without it, as "file.py::test"
    off: dict  # dotted name within sbi_struct → what stands in its place

    def turn_off(self, patch):
        for target, value in self.off.items():
            patch.setattr(f"sbi_struct.{target}", value)
        jax.clear_caches()  # compiled programs hold the old constants


def families():
    """Modules with `DEPARTURES` by name, and `trials(method)`, which gives errors by case."""
    return [import_module(f"departures.{name}") for name in FAMILIES]


def by_name():
    return {name: one for family in families() for name, one in family.DEPARTURES.items()}
