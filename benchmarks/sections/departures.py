"""Each departure from a paper turned off in turn, on models with known answers."""

import os
from importlib import import_module

import jax
import pandas as pd
import pytest

from benchmarks.tables import cases, table


def _trials(family, method, departure=None):
    with pytest.MonkeyPatch.context() as patch:
        if departure:
            departure.turn_off(patch)
        errors = family.trials(method)
    jax.clear_caches()
    return errors


def _family(name):
    """A row for each departure, with the cases that it changes."""
    if not jax.config.jax_compilation_cache_dir:  # most programs are the same in every trial
        jax.config.update("jax_compilation_cache_dir", os.environ["SBI_STRUCT_CACHE"])
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    family, rows = import_module(f"departures.{name}"), []
    for method in cases(dict.fromkeys(one.method for one in family.DEPARTURES.values())):
        usual = _trials(family, method)
        rows.append([f"**{method}**", "; ".join(f"{case} {cell}" for case, cell in usual.items())])
        own = {title: one for title, one in family.DEPARTURES.items() if one.method == method}
        for title, departure in cases(own.items()):
            found = _trials(family, method, departure)
            changed = [f"{case} {cell}" for case, cell in found.items() if cell != usual[case]]
            rows.append([f"`{title}`", "; ".join(changed) or "Same"])
    return pd.DataFrame(rows, columns=["Without", "Errors"])


@table(minutes=12)
def posteriors():
    """The worst error in a posterior mean, in sds, and in a posterior sd."""
    return _family("posteriors")


@table(minutes=4)
def points():
    """The worst error in an estimate, in true sds, and in a standard error."""
    return _family("points")


@table(minutes=8)
def solvers():
    """The error against the exact solution."""
    return _family("solvers")
