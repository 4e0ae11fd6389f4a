"""Holding some of a model's parameters at given values."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.core.types import Numbers, Params, Prior
from sbi_struct.model.data import numbers
from sbi_struct.model.labels import by_label
from sbi_struct.model.layout import Layout
from sbi_struct.model.naming import checked_entries
from sbi_struct.model.support import unwrapped


def split_prior(
    prior: Prior, layout: Layout, given: Mapping[str, object], traced: bool
) -> tuple[Prior, Callable[[Params], Params]]:
    """The prior of the free parameters, and a function that adds the fixed ones to them."""
    if unknown := missing_names(given, dict.fromkeys([*layout.shapes, *layout.labels])):
        raise ModelError(f"There is no parameter {unknown} to fix. The model has {quoted(prior)}.")
    fixed = {}
    for name, value in given.items():
        what, shape = f"The fixed value of '{name}'", layout.shapes.get(name, ())
        array = numbers(by_label(value, name, shape, what), what)
        if array.shape != shape:
            raise ModelError(f"The fixed value of '{name}' has shape {array.shape}; give {shape}.")
        if name in layout.triangles:
            checked_entries(layout, name, array, what)
        if {name, name.rpartition("[")[0]} & set(layout.integers):
            if (array % 1).any():
                raise ModelError(f"{what} is {value}, and its prior is of whole numbers. Give one.")
            array = array.astype(int)
        fixed[name] = array

    free: dict[str, Distribution] = {}
    parted = {}
    for name, entry in prior.items():
        labels = layout.labels[layout.slices[name]]
        if not layout.shapes[name] or not any(label in fixed for label in labels):
            free |= {} if name in fixed else {name: entry}
        elif name in fixed:
            raise ModelError(f"'{name}' is fixed both whole and by element. Give one of the two.")
        else:
            _require_independent(name, entry)
            parted[name] = labels
            free |= {
                label: _element(name, entry, index)
                for label, index in zip(labels, np.ndindex(*entry.shape()), strict=True)
                if label not in fixed
            }
    if not free:
        raise ModelError("Every parameter is fixed, which leaves nothing to estimate.")

    def complete(params: Params) -> Params:
        def held(value: np.ndarray) -> Numbers | float:
            return jnp.asarray(value) if traced else value.copy() if value.ndim else value.item()

        known = {**params, **{name: held(value) for name, value in fixed.items()}}
        for name, labels in parted.items():
            parts = [known[label] for label in labels]
            module = np if all(type(part) in (int, float) for part in parts) else jnp
            known[name] = module.asarray(parts).reshape(layout.shapes[name])
        return {name: known[name] for name in prior}

    return free, complete


def _inseparable(name: str, prior: Distribution) -> ModelError:
    return ModelError(
        f"The elements of '{name}' cannot be fixed one by one under its prior "
        f"({type(prior).__name__}). Fix it whole, or give each element a prior of its own."
    )


def _require_independent(name: str, prior: Distribution) -> None:
    """Refuse a prior whose arguments do not each hold one number for each element."""
    prior = unwrapped(prior)
    arguments = prior.arg_constraints.values()
    joint = any(not constraints.is_dependent(one) and one.event_dim for one in arguments)
    if prior.event_shape or joint or not arguments:
        raise _inseparable(name, prior)


def _element(name: str, prior: Distribution, index: tuple[int, ...]) -> Distribution:
    """The prior of one element of a vector whose elements are independent."""
    shape, prior = prior.shape(), unwrapped(prior)
    try:
        whole = {k: jnp.broadcast_to(getattr(prior, k), shape) for k in prior.arg_constraints}
        return type(prior)(**{k: argument[index] for k, argument in whole.items()})
    except (AttributeError, TypeError) as error:
        raise _inseparable(name, prior) from error
