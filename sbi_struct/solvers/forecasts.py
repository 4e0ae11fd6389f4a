"""The law of motion that agents believe an aggregate to follow (Krusell and Smith 1998).

With x for the places of the states that all agents share, and θ for those of the parameters, the
place of next period's aggregate is forecast by a polynomial that is quadratic in x, and whose
constant and slopes are quadratic in θ. The order of its terms is part of the file format.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.solvers.problems import Named, Problem, region
from sbi_struct.solvers.problems.motion import forecast_name

_FIRST_PERSISTENCE = 0.95


def _ranges(problem: Problem, names: Any, p: Named) -> dict[str, Any]:
    return {name: entry for name, entry in problem.state_ranges(p).items() if name in names}


def regressors(problem: Problem, s: Named, p: Named) -> Array:
    """The polynomial's terms. They start with 1 and x."""

    def products(v: Array) -> Array:
        return jnp.outer(v, v)[np.triu_indices(len(v))]

    x = region.to_unit(s, _ranges(problem, problem.common, p))
    theta = jnp.append(1, problem.parameter_places(p))
    return jnp.append(jnp.outer(products(theta), jnp.append(1, x)), products(x))


def aggregate_places(problem: Problem, s: Named, p: Named) -> Array:
    ranges = problem.state_ranges(p)
    return region.to_unit(s, {name: ranges[name] for name in problem.forecast_layout.shapes})


def first_coefficients(problem: Problem) -> np.ndarray:
    """[term, aggregate] of a belief that each returns slowly to the centre of its range."""
    layout = problem.state_layout
    shared = [
        k for name, at in layout.slices.items() if name in problem.common for k in layout.labels[at]
    ]
    terms = jax.eval_shape(
        lambda at: regressors(problem, *problem.unpack(at)), np.zeros(problem.point_size)
    )
    own = [1 + shared.index(label) for label in problem.forecast_layout.labels]
    return _FIRST_PERSISTENCE * np.eye(len(terms))[:, own]


def forecast(problem: Problem, coefficients: Array, s: Named, p: Named) -> Named:
    """Next period's aggregates."""
    places = jnp.sum(regressors(problem, s, p)[:, None] * coefficients, 0)
    layout = problem.forecast_layout
    return region.from_unit(layout.split(places), _ranges(problem, layout.shapes, p))


def as_controls(problem: Problem, coefficients: Array | None, s: Named, p: Named) -> Named:
    """The forecasts, by the names under which a policy passes them to the transition."""
    if coefficients is None:
        return {}
    return {forecast_name(k): v for k, v in forecast(problem, coefficients, s, p).items()}


def believed_path(problem: Problem, coefficients: Array, shared: Named, p: Named) -> Named:
    """The aggregates as the forecast alone carries them on, for the test of Den Haan (2010).

    Only the first period's are taken from the `shared` series, and all of the other states.
    """

    def advance(believed: Named, s: Named) -> tuple[Named, Named]:
        return forecast(problem, coefficients, s | believed, p), believed

    first = {name: shared[name][0] for name in problem.forecast_layout.shapes}
    return jax.lax.scan(advance, first, shared)[1]
