"""What the user knows about the statistics: how closely each should match, or that it need not."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.model.frames import numbers
from sbi_struct.model.layout import Layout
from sbi_struct.model.naming import by_label, head_of, leaves, name_of


class Stated(NamedTuple):
    """The options `tolerance` and `untargeted`, with an element for each statistic."""

    tolerance: np.ndarray  # the sd of an error that the statistic is allowed, in its own units
    untargeted: np.ndarray

    @classmethod
    def of(
        cls, layout: Layout, tolerance: Mapping[str, Any] | None, untargeted: Iterable[str] | None
    ) -> "Stated":
        stated = cls(np.zeros(len(layout)), np.zeros(len(layout), bool))
        stated.untargeted[places(layout, untargeted or (), "untargeted")] = True
        if stated.untargeted.all():
            raise ModelError("untargeted names every statistic. Leave some to estimate from.")
        for name, given in (tolerance or {}).items():
            where, shape = places(layout, [name], "tolerance"), layout.shapes.get(name, ())
            what = f"The tolerance of '{name}'"
            sd = numbers(by_label(given, name, shape, what), what)
            if sd.shape not in ((), shape):
                raise ModelError(
                    f"{what} has shape {sd.shape}. Give one number"
                    f"{f', or an array of shape {shape}' * bool(shape)}."
                )
            stated.tolerance[where] = sd.ravel()
        return stated


def places(layout: Layout, names: Iterable[str], option: str) -> list[int]:
    """The positions of statistics that are named whole, as 'acf', or by element, as 'acf[0]'."""
    found: dict[str, Iterable[int]] = {label: [j] for j, label in enumerate(layout.labels)}
    found |= {name: range(len(layout))[part] for name, part in layout.slices.items()}
    for head in set(map(head_of, layout.labels)) - set(found):  # statistics by group
        found[head] = [j for j, label in enumerate(layout.labels) if head_of(label) == head]
    if unknown := missing_names(names := list(names), found):
        raise ModelError(
            f"{option} names {unknown}, and the model's statistics are {quoted(layout.shapes)}."
        )
    return [j for name in names for j in found[name]]


def checked_names(option: str, given: object) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    names = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    if isinstance(given, Mapping) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{option} must list names of statistics; got {given!r}.")
    return tuple(map(str, names))


def checked_tolerance(given: object) -> dict[str, Any]:
    """A copy of the user's tolerances that later changes to theirs cannot reach."""
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(
            "tolerance must be a dict from names of statistics to the errors that they are "
            f"allowed, in their own units, such as {{'mean': 0.01}}; got {given!r}."
        )
    checked = {}
    for name, value in ((name_of(path), value) for path, value in leaves(given)):
        try:
            sd = np.array(value, float)
        except (TypeError, ValueError):
            sd = np.array(np.nan)
        if isinstance(value, bool) or not np.all(np.isfinite(sd) & (sd >= 0)):
            raise ValueError(
                f"The tolerance of '{name}' must be finite and not negative; got {value!r}. To "
                "leave a statistic out of the estimate, name it in untargeted."
            )
        checked[str(name)] = value.astype(float) if isinstance(value, pd.Series) else sd.tolist()
    return checked
