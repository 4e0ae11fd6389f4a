"""NumPyro's distributions taken apart: their bounds, their arguments, and their elements."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.core.types import Numbers, Params, Prior
from sbi_struct.model.frames import numbers
from sbi_struct.model.layout import Layout, Triangle
from sbi_struct.model.naming import by_label

_MATRICES = {  # whether each kind is symmetric, has a free diagonal, and has rows of length 1
    type(constraints.corr_matrix): (True, False, False),
    type(constraints.corr_cholesky): (False, False, True),
    type(constraints.positive_definite): (True, True, False),
    type(constraints.lower_cholesky): (False, True, False),
}


def unwrapped(prior: dist.Distribution) -> dist.Distribution:
    """The distribution itself, without the wrappers that only repeat it or group its elements."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def elementwise_transform(prior: dist.Distribution) -> dist.transforms.Transform | None:
    """The bijection by which the user moved each element of another prior, or else None."""
    if type(prior) is not dist.TransformedDistribution:
        return None
    transform = dist.transforms.ComposeTransform(prior.transforms)
    folds = any(isinstance(part, dist.transforms.AbsTransform) for part in prior.transforms)
    joint = transform.domain.event_dim or transform.codomain.event_dim
    return None if folds or joint else transform


def triangle(prior: dist.Distribution) -> Triangle | None:
    """The free entries of a correlation or covariance matrix or its factor; otherwise None."""
    kind = _MATRICES.get(type(unwrapped(prior).support))
    return kind and Triangle(prior.shape()[-1], *kind)


def declared_bounds(prior: dist.Distribution) -> np.ndarray:
    """[lower or upper, ...] as NumPyro states them, infinite where there is no bound."""
    support = getattr(prior.support, "base_constraint", prior.support)
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if free := triangle(prior):
        ends = (np.where(np.eye(free.size), 0, -np.inf), np.inf) if free.diagonal else (-1, 1)
    return np.stack([np.broadcast_to(end, prior.shape()) for end in ends]).astype(float)


def bounds(prior: dist.Distribution) -> np.ndarray:
    """[lower or upper, ...] of the values that the prior takes.

    For a transformed prior NumPyro states the last transform's range, which for a Beta that was
    shifted and scaled is the whole line. So the base's own bounds are carried through.
    """
    declared, inner = declared_bounds(prior), unwrapped(prior)
    if (transform := elementwise_transform(inner)) is None:
        return declared
    ends = [np.broadcast_to(transform(end), prior.shape()) for end in bounds(inner.base_dist)]
    low, high = np.minimum(*ends), np.maximum(*ends)
    return np.stack([np.fmax(declared[0], low), np.fmin(declared[1], high)])


# Classes whose arguments are not simply their `arg_constraints`. The key "family" and the
# arguments' names are part of the file format.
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
            layout.checked(name, array, what)
        if {name, name.rpartition("[")[0]} & set(layout.integers):
            if (array % 1).any():
                raise ModelError(f"{what} is {value}, and its prior is of whole numbers. Give one.")
            array = array.astype(int)
        fixed[name] = array

    free: dict[str, Distribution] = {}
    parted = {}
    for name, entry in prior.items():
        labels = layout.labels_of(name)
        if not layout.shapes[name] or not any(label in fixed for label in labels):
            if name not in fixed:
                free[name] = entry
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
            if traced:
                return jnp.asarray(value)
            return value.copy() if value.ndim else value.item()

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
