"""What a problem and a net imply together: controls, paths and Euler errors, at one point."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.networks.mlp import MLP
from sbi_struct.solvers.problem import EulerProblem, Named, Ranges


def to_unit(values: Named, ranges: Ranges) -> Named:
    """Each value's place in its range, from -1 to 1."""
    return {k: (2 * values[k] - low - high) / (high - low) for k, (low, high) in ranges.items()}


def from_unit(places: Array, ranges: Ranges) -> Named:
    pairs = zip(places, ranges.items(), strict=True)
    return {k: (low + high + place * (high - low)) / 2 for place, (k, (low, high)) in pairs}


def unpack(problem: EulerProblem, point: Array) -> tuple[Named, Named]:
    """States and parameters from a point of the unit box, which lists the parameters first."""
    p = from_unit(point[: len(problem.parameters)], problem.parameters)
    return from_unit(point[len(p) :], problem._region(p)), p


def pack(problem: EulerProblem, s: Named, p: Named) -> Array:
    places = [*to_unit(p, problem.parameters).values(), *to_unit(s, problem._region(p)).values()]
    return jnp.stack(places, -1)


def _bounded(output: Array, low: float, high: float) -> Array:
    if np.isfinite(low) and np.isfinite(high):
        return low + (high - low) * jax.nn.sigmoid(output)
    if np.isfinite(low):
        return low + jnp.exp(output)
    return high - jnp.exp(output) if np.isfinite(high) else output


def controls(problem: EulerProblem, net: MLP, s: Named, p: Named) -> Named:
    outputs = net(pack(problem, s, p)).astype(float)
    pairs = zip(outputs, problem.controls.items(), strict=True)
    return {name: _bounded(output, *bounds) for output, (name, bounds) in pairs}


def euler_errors(
    problem: EulerProblem, net: MLP, rule: tuple[np.ndarray, np.ndarray], s: Named, p: Named
) -> Array:
    """The expected residual of each equation."""
    c = controls(problem, net, s, p)

    def realised(shocks: Array) -> Array:
        s_next = problem._next_states(s, c, shocks, p)
        return problem._residuals(s, c, s_next, controls(problem, net, s_next, p), p)

    points, weights = rule
    return jnp.sum(weights[:, None] * jax.vmap(realised)(jnp.asarray(points)), 0)


def path(problem: EulerProblem, net: MLP, s: Named, p: Named, shocks: Array) -> tuple[Named, Named]:
    """States and controls in each period, from the states `s` in the first."""

    def advance(s: Named, shock: Array) -> tuple[Named, tuple[Named, Named]]:
        c = controls(problem, net, s, p)
        return problem._next_states(s, c, shock, p), (s, c)

    return jax.lax.scan(advance, s, shocks)[1]
