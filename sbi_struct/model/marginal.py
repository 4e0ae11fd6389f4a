"""A model seen through some of its parameters, the rest being nuisances."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.model.base import BaseModel
from sbi_struct.model.layout import Layout
from sbi_struct.model.space import ParameterSpace

_NUISANCE_DRAWS = 256


def columns(whole: Layout, part: Layout) -> np.ndarray:
    """Where the part's elements lie in the whole."""
    return np.array([whole.labels.index(label) for label in part.labels])


def marginal(model: BaseModel, names: Sequence[str] | None) -> BaseModel:
    """A copy of the model with only these parameters, to label results. It cannot be simulated."""
    if names is None:
        return model
    if unknown := missing_names(names, model.prior):
        raise ModelError(
            f"parameters names {unknown}, and the model has {quoted(model.prior)}. Name a vector "
            "whole."
        )
    if set(names) == set(model.prior):
        return model
    full = model.space
    holds: Any = full.constraint
    prior = {name: entry for name, entry in model.prior.items() if name in names}
    draws = full.layout.split(full.whole.values_of(full.whole.reference[:_NUISANCE_DRAWS]))

    def possible(params: dict[str, jax.Array]) -> jax.Array:
        """Whether the constraint holds for some value of the nuisances."""
        return jax.vmap(lambda others: jnp.all(holds(others | params)))(draws).any()

    constraint = None if full.constraint is None else possible
    space = ParameterSpace(prior, constraint)
    kept = columns(full.z_layout, space.z_layout)
    space.reference = full.whole.reference[:, kept]
    space = space.narrowed(None if full.box is None else full.box[:, kept])
    nuisances = tuple(name for name in model.prior if name not in names)
    changes = {"prior": prior, "constraint": constraint, "space": space, "nuisances": nuisances}
    return model.copy_with(signature=model.signature, **changes)
