"""A finite horizon: the state `age`, and profiles that vary with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sbi_struct.core.errors import ModelError, quoted
from sbi_struct.model.frames import in_pandas
from sbi_struct.solvers.problems.chains import Discrete, position
from sbi_struct.solvers.problems.region import Named


@dataclass(frozen=True, eq=False)
class Horizon:
    ages: np.ndarray
    profiles: dict[str, np.ndarray]  # with a row for each age

    @classmethod
    def of(cls, ages: Any, profiles: Any) -> "Horizon | None":
        """From a problem's `ages` and `profiles`; None if it has no end."""
        profiles = in_pandas(profiles)
        if profiles is not None and not hasattr(profiles, "keys"):
            raise ModelError(f"profiles must be a dict or a DataFrame; got {profiles!r}.")
        if ages is None:
            if profiles is not None:
                raise ModelError("profiles vary with age. Give the problem its ages.")
            return None
        listed = _numbers(range(int(ages)) if isinstance(ages, Integral) else ages)
        if listed.ndim != 1 or len(listed) < 2 or not (np.diff(listed) > 0).all():
            raise ModelError(
                "ages must be a count of periods, or the ages in order, such as range(25, 91), "
                f"with at least two; got {ages!r}."
            )
        given = {} if profiles is None else _by_age(profiles, listed)
        for name, profile in given.items():
            if profile.shape[:1] != listed.shape or not np.isfinite(profile).all():
                raise ModelError(
                    f"The profile '{name}' must have a finite number for each of the "
                    f"{len(listed)} ages, the last included; its shape is {profile.shape}."
                )
        return cls(listed, given)

    @property
    def state(self) -> Discrete:
        return Discrete(self.ages)

    def index(self, s: Named) -> Array:
        return position(self.state, s["age"])

    def is_last(self, s: Named) -> Array:
        return self.index(s) == len(self.ages) - 1

    def next_age(self, s: Named) -> Array:
        """The last age stays as it is."""
        return jnp.asarray(np.append(self.ages[1:], self.ages[-1]))[self.index(s)]

    def profiles_at(self, s: Named) -> Named:
        return {name: jnp.asarray(rows)[self.index(s)] for name, rows in self.profiles.items()}


def _by_age(profiles: Any, ages: np.ndarray) -> dict[str, np.ndarray]:
    """Each profile in the order of the ages, by its index or else by the column 'age'."""
    found = {}
    for name in (name for name in profiles if name != "age"):
        rows = pd.Series(profiles[name]) if isinstance(profiles[name], Mapping) else profiles[name]
        labels = rows.index if isinstance(rows, pd.Series | pd.DataFrame) else None
        if labels is not None and labels.name is None and labels.equals(pd.RangeIndex(len(rows))):
            labels = None  # which only count the rows
        if "age" in profiles and (labels is None or isinstance(profiles, pd.DataFrame)):
            labels = profiles["age"]
        found[name] = _numbers(rows)
        if labels is not None:
            labels = pd.Index(_numbers(labels).reshape(-1))
            complete = labels.is_unique and np.isin(ages, labels).all()
            if not complete or found[name].shape[:1] != labels.shape:
                raise ModelError(
                    f"The profile '{name}' is labelled {quoted(labels, 3)}, and needs one row for "
                    f"each age from {ages[0]:g} to {ages[-1]:g}. Label it by age, or pass an array "
                    "in that order."
                )
            found[name] = found[name][labels.get_indexer(ages)]
    return found


def _numbers(given: Any) -> np.ndarray:
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        return np.array(np.nan)
