"""Confidence sets by Neyman's construction, with critical values that are learned.

A value v of one parameter θ_j is in the set at level 1 - a if a test of θ_j = v has a p-value above
a. The statistic is the signed root of WALDO (Masserano et al. 2023),

    τ_j = (E[θ_j | x] - θ_j) / sd(θ_j | x),

with the mean and sd from a net. Any function of the data x would be valid, so the net's errors and
the prior affect only the width. T_j is the normal score of τ_j among the datasets that are
simulated at that θ_j, whatever the other parameters. With one parameter, a test on |T_j| therefore
has equal tails, as that of Andrews (1993) does.

As in Dalmasso et al. (2024), a quantile regression on one dataset at each of many θ learns the
distribution F_j(t | θ) of T_j, as a function of all the parameters. That gives two p-values:

    own_j(θ)   = max{F_j(-|T_j| | θ) + 1 - F_j(|T_j| | θ), 2 Φ(-|T_j|)},
    other_k(θ) = 2 min{F_k(T_k | θ), 1 - F_k(T_k | θ)}.

The other parameters are unknown, so v is accepted if any plausible values of them accept it:

    p(v) = max over θ with θ_j = v of  min{own_j(θ) / 0.9, (d - 1) min_k other_k(θ) / κ}.

The strict test has κ = 0.1. At the true θ the term within the max is then below a with probability
at most a, by Bonferroni's inequality, and so is p (Berger and Boos 1994). The usual test has κ = 1:
values of the others are plausible if their own tests at a accept them. Some always are, so that
loses coverage only in a corner where own_j changes quickly with them.

For a pair of parameters, WALDO's quadratic form replaces τ_j.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

# A distribution is held by its quantiles at these normal scores. They, and the two statistics, give
# stored weights their meaning, so they are part of the file format.
KNOTS = np.array([-2.6, -1.96, -1.3, -0.5, 0.5, 1.3, 1.96, 2.6], np.float32)
_RIDGE = 0.01  # keeps a pair's statistic finite on an exact ridge

_OWN_SHARE = 0.9
TOLERATED_MISSES = 1.15  # times the nominal ones: at 90%, a coverage of 0.885 is not called low


def shortened_tails(tau: Array) -> Array:
    """τ with its far tails drawn in. The order is kept, and so is the test."""
    return 3 * jnp.arcsinh(tau / 3)


def pair_statistic(first: Array, second: Array, correlation: Array) -> Array:
    """The root of WALDO for two parameters, from their τ, on a scale where it is near N(0, 1)."""
    r = correlation / (1 + _RIDGE)
    form = first**2 + (second - r * first) ** 2 / (1 - r**2)
    return shortened_tails(1.5 * (jnp.sqrt(form) - 1.2))


def normal_score(quantiles: Array, t: Array) -> Array:
    """Φ⁻¹(F(t)), which is linear between the quantiles of F and beyond them."""
    score, last = jnp.full_like(t, KNOTS[0]), len(KNOTS) - 2
    for i, step in enumerate(np.diff(KNOTS)):
        passed = (t - quantiles[..., i]) / (quantiles[..., i + 1] - quantiles[..., i])
        score += step * jnp.clip(passed, 0 if i else None, 1 if i < last else None)
    return score


def own_p_value(quantiles: Array, T: Array) -> Array:
    """The chance of a larger |T|, but no less than for a standard normal.

    Where T hardly varies, a small error in the net would reject most datasets. T is standard normal
    on average over the other parameters, so little is lost by never using a lower critical value.
    """
    learned = ndtr(normal_score(quantiles, -jnp.abs(T))) + upper_p_value(quantiles, jnp.abs(T))
    return jnp.maximum(learned, 2 * ndtr(-jnp.abs(T)))


def upper_p_value(quantiles: Array, t: Array) -> Array:
    return ndtr(-normal_score(quantiles, t))


def others_p_value(quantiles: Array, T: Array, free: Array) -> Array:
    """Bonferroni's p-value for the equal-tailed tests of the `free` parameters."""
    farthest = jnp.max(free * jnp.abs(normal_score(quantiles, T)), -1)
    return 2 * ndtr(-farthest) * free.sum(-1)


def p_value(own: Array, others: Array, any_free: Array, strict: Array) -> Array:
    """The term within the max."""
    kappa = jnp.where(strict, 1 - _OWN_SHARE, 1)
    return jnp.where(any_free, jnp.minimum(own / _OWN_SHARE, others / kappa), own)
