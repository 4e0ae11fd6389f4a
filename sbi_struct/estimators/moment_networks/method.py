"""Moment networks (Duarte and Fonseca 2026, section 3.3 and appendices A.7 and A.8).

From pairs of parameters beta_i and simulated moments m_ij, nets learn the moment function

    g_j(beta) = E[m_j | beta].                                                          (18)

The pairs are split into K folds. Net k is trained on the set T_k of those outside fold k, with
the loss

    L_jk = (1 / |T_k|) sum over i in T_k of (m_ij - g_j(beta_i))^2,                     (40)

and is judged by its R^2 on fold k. Each net gives an estimate,

    beta^_k = argmin (m^ - m_k(beta))' W (m^ - m_k(beta)),                              (41)

where m^ holds the data's moments and m_k stacks net k's outputs. Their spread shows how much the
estimate depends on the nets. Equation 41 is `gmm.criterion`, which `inference/matching` minimizes
by Levenberg-Marquardt from several starts. Its `profile.py` and `shrinkage.py` hold appendix A.9.

Folds count from 1, so net 0 leaves nothing out, and its loss is equation 20. Predictions `g` are
arrays [net, simulation, moment].
"""

import jax.numpy as jnp
import numpy as np
from jax import Array


def assign_folds(simulations: int, K: int, rng: np.random.Generator) -> np.ndarray:
    """The fold of each simulation."""
    return 1 + rng.permutation(simulations) % K


def losses(g: Array, m: Array, fold: Array) -> Array:
    """Equation 40, as [net, moment]."""
    in_T = (jnp.arange(len(g))[:, None] != fold).astype(g.dtype)[..., None]
    return (in_T * (g - m) ** 2).sum(1) / jnp.maximum(in_T.sum(1), 1)


def held_out(g: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """Each simulation's moments as predicted by the net that never saw it."""
    return g[fold, np.arange(len(fold))]


def accuracy(predicted: np.ndarray, m: np.ndarray, fold: np.ndarray) -> dict[str, np.ndarray]:
    """Of held-out predictions, for each moment. A simulation's own noise counts as error."""
    squares = (m - predicted) ** 2
    by_fold = [squares[fold == k].mean(0) for k in np.unique(fold)]
    return {
        "r_squared": 1 - squares.mean(0) / m.var(0),
        "worst_fold": 1 - np.max(by_fold, axis=0) / m.var(0),
        "rmse": np.sqrt(squares.mean(0)),
    }
