"""Neural posterior estimation, as in Wei and Jiang (2024), section 2.4.

Over L simulated pairs of parameters θ and moments m, train a net f whose outputs are those of a
family of densities φ, with the loss

    C3(f) = (1/L) Σ -log φ[θ; f(m)].                                           (7)

φ[θ; f(m)] then tends to the member of the family that is nearest to the posterior P(θ | m) in
Kullback-Leibler divergence. The family here is a mixture (`networks/mixture.py`) or a flow
(`networks/flow.py`) on the standard-normal coordinates z of θ, so it has no mass outside the prior.
"""

from typing import Protocol

from jax import Array

from sbi_struct.networks.heads import Baseline


class Density(Protocol):
    """φ[z; f(m)], where x holds the scaled moments m."""

    def log_density(self, baseline: Baseline, x: Array, y: Array, /) -> Array:
        """log φ at each row of y, given the same row of x."""

    def draw(self, baseline: Baseline, x: Array, normal: Array, uniform: Array, /) -> Array:
        """Given one row x, a draw from φ for each row of standard normals and each uniform."""


def loss(phi: Density, baseline: Baseline, x: Array, z: Array) -> Array:
    """C3."""
    return -phi.log_density(baseline, x, z).mean()
