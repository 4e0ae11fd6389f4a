"""Solving Euler equations with a net, by the bias-corrected Monte Carlo loss of Pascal (2023).

The equation numbers are those of his slides, "Artificial Neural Networks to solve dynamic
programming problems: a bias-corrected Monte Carlo estimator". A model is J equations in the state
s and next period's shocks ε,

    E_ε[f_j(s, ε)] = 0 for all s.                                                         (11)

The policy is a net with weights θ, which minimize

    L(θ) = Σ_j ϑ_j E_s[ E_ε[f_j(s, ε | θ)]² ].                                            (12)

The square of a mean over N draws of ε is too large by their variance over N (4). With M states,
and S² for the sample variance of the draws, an unbiased estimate of L is

    L^U(θ) = Σ_j ϑ_j (1/M) Σ_m { [(1/N) Σ_n f_j(s_m, ε_n | θ)]² - S²_jm / N }.            (13)

N is chosen to minimize Var(L^U) (7), and θ by stochastic gradient descent (8). Here s includes the
model's parameters, so that one net serves for all their values. f is `EulerProblem.residuals`. The
functions are for one state; `nets.EulerNet` joins them to the `departures`.
"""

from typing import Any

import numpy as np
from jax import Array

from sbi_struct.solvers.problems import Quadrature, Rule


def squared_expectation(rule: Rule, f: Array) -> Array:
    """E_ε[f]² of (12), from f at the rule's shocks. Quadrature has no noise to correct for."""
    if isinstance(rule, Quadrature):
        return rule.mean(f) ** 2
    return bias_corrected_square(rule.independent(f))


def bias_corrected_square(f: Any) -> Any:
    """The braces of (13), from f as [draw, ...].

    It equals the mean product over all pairs of different draws (6), so two draws give the
    all-in-one operator of Maliar, Maliar and Winant (2021).
    """
    n, mean, variance = len(f), f.mean(0), f.var(0, ddof=1)
    return mean**2 - variance / n


def loss_variance(f: np.ndarray, n: int) -> float:
    """Var(L^U) of (7) for one state and `n` draws, from a pilot's f as [draw, state, equation]."""
    blocks = f[: len(f) // n * n].reshape(-1, n, *f.shape[1:])
    return float(bias_corrected_square(blocks.swapaxes(0, 1)).sum(-1).var())


def best_draws(f: np.ndarray) -> int:
    """The power of two N that minimizes Var(L^U) when the cost M N is fixed."""
    options = [2**power for power in range(1, len(f).bit_length())]
    return min(options, key=lambda n: n * loss_variance(f, n))
