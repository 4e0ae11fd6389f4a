"""A prior as plain values, for a file that is opened without its model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

# Classes whose arguments are not simply their `arg_constraints`.
_ARGUMENTS = {
    "Independent": ("base_dist", "reinterpreted_batch_ndims"),
    "ExpandedDistribution": ("base_dist", "batch_shape"),
    "MultivariateNormal": ("loc", "scale_tril"),
    "LeftTruncatedDistribution": ("base_dist", "low"),
    "RightTruncatedDistribution": ("base_dist", "high"),
    "TwoSidedTruncatedDistribution": ("base_dist", "low", "high"),
}


def spelled_out(prior: Mapping[str, Any]) -> dict[str, Any] | None:
    """None if a distribution is not one of NumPyro's with numbers for arguments."""
    try:
        spelled = {name: _spell(entry) for name, entry in prior.items()}
        prior_from(spelled)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return spelled


def prior_from(spelled: dict[str, Any]) -> dict[str, Any]:
    return {name: _build(entry) for name, entry in spelled.items()}


def _family(name: str) -> Any:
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
