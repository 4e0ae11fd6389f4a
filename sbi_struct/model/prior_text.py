"""A prior as plain values, for a file that is opened without its model, and for a report."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

from sbi_struct.core.types import Prior
from sbi_struct.model.layout import Layout

# Classes whose arguments are not simply their `arg_constraints`. The key "family" and the
# arguments' names are part of format 1.
_ARGUMENTS = {
    "Independent": ("base_dist", "reinterpreted_batch_ndims"),
    "ExpandedDistribution": ("base_dist", "batch_shape"),
    "MultivariateNormal": ("loc", "scale_tril"),
    "LKJ": ("dimension", "concentration"),
    "LKJCholesky": ("dimension", "concentration"),
    **dict.fromkeys(
        ["Wishart", "WishartCholesky", "InverseWishart", "InverseWishartCholesky"],
        ("concentration", "scale_tril"),
    ),
    "LeftTruncatedDistribution": ("base_dist", "low"),
    "RightTruncatedDistribution": ("base_dist", "high"),
    "TwoSidedTruncatedDistribution": ("base_dist", "low", "high"),
}


def spelled_out(prior: Prior) -> dict[str, Any] | None:
    """Each distribution's family and arguments; None unless all are NumPyro's, made of numbers."""
    try:
        spelled = {name: _spell(entry) for name, entry in prior.items()}
        prior_from(spelled)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return spelled


def prior_from(spelled: dict[str, Any]) -> Prior:
    """The prior that `spelled_out` was given."""
    prior = {name: _build(entry) for name, entry in spelled.items()}
    Layout.from_fields({name: entry.shape() for name, entry in prior.items()})  # within its limit
    return prior


def prior_in_words(prior: Prior) -> dict[str, str]:
    """Each distribution as text, such as 'Uniform(low=0., high=1.)'."""

    def words(entry: Any) -> str:
        if not isinstance(entry, dict):
            return np.array2string(np.asarray(entry), precision=6, separator=", ", threshold=20)
        arguments = (f"{k}={words(value)}" for k, value in entry.items() if k != "family")
        return f"{entry['family']}({', '.join(arguments)})"

    spelled = {name: spelled_out({name: entry}) for name, entry in prior.items()}
    return {k: words(v[k]) if v else type(prior[k]).__name__ for k, v in spelled.items()}


def _family(name: str) -> type[dist.Distribution]:
    family = getattr(dist, name, None)
    if not isinstance(family, type) or not issubclass(family, dist.Distribution):
        raise KeyError(name)
    return family


def _spell(entry: Any) -> Any:
    if not isinstance(entry, dist.Distribution):
        return entry if isinstance(entry, int | tuple) else np.asarray(entry, float)
    name = type(entry).__name__
    if _family(name) is not type(entry):
        raise KeyError(name)
    names = _ARGUMENTS.get(name, entry.arg_constraints)
    return {"family": name, **{argument: _spell(getattr(entry, argument)) for argument in names}}


def _build(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    arguments = {name: _build(value) for name, value in entry.items() if name != "family"}
    return _family(entry["family"])(**arguments)
