"""A trained net for the statistics' mean and noise, where no regression can follow them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.networks.heads import Baseline, fit_baseline, gaussian_loss, gaussian_outputs
from sbi_struct.networks.mlp import MLP
from sbi_struct.networks.training import Schedule, train

_HIDDEN = 64, 64, 64
_SCHEDULE = Schedule.usual(20_000, steps=2000)  # whatever the rows, so that it compiles once
_VALIDATION = 0.05
_BLOCK = 2000  # rows are trained on in whole blocks, so that few programs are compiled


class NormalNet:
    """A normal distribution of y given x. Unless `correlated`, only its mean is of use."""

    def __init__(self, x: np.ndarray, y: np.ndarray, correlated: bool) -> None:
        rows, rng = slice(-(len(x) // _BLOCK * _BLOCK), None), np.random.default_rng(0)
        data, size = (x[rows].astype(np.float32), y[rows].astype(np.float32)), y.shape[1]
        self._baseline, self._correlated = fit_baseline(*data), correlated
        outputs = gaussian_outputs(size) if correlated else 2 * size
        given = MLP([x.shape[1], *_HIDDEN, outputs], rng), self._baseline, data, _VALIDATION
        loss = gaussian_loss if correlated else _diagonal_loss
        self._net = train(loss, *given, _SCHEDULE, rng, label="", progress=False)[0].in_numpy()

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The mean at each row, and the triangular matrix that whitens the noise there."""
        size, scale = len(self._baseline.scale), self._baseline.scale
        shift, log_sd, below = np.split(self._net(x).astype(float), [size, 2 * size], 1)
        mean = np.asarray(self._baseline.location(x, shift))  # type: ignore[arg-type]
        if not self._correlated:
            return mean, None
        triangle = np.tile(np.eye(size), (len(x), 1, 1))
        triangle[:, *np.tril_indices(size, -1)] = below
        return mean, np.exp(-log_sd)[..., None] * triangle / scale


def _diagonal_loss(net: MLP, baseline: Baseline, x: Array, y: Array) -> Array:
    shift, log_sd = jnp.split(net(x), 2, -1)
    errors = (y - baseline.location(x, shift)) / baseline.scale * jnp.exp(-log_sd)
    return (errors**2 / 2 + log_sd).sum(-1).mean()
