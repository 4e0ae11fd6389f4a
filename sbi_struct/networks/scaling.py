"""Input scaling that copes with heavy tails, any units and nearly collinear statistics."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sbi_struct.core.codec import record
from sbi_struct.numerics.warp import Warp, fit_warp

_ROWS = 20_000
_BENDS = 8
_LEAST_EIGENVALUE = 1e-4
_HEAVY = 3.0  # an sd this many times what the central range implies


@record("Scaler")
class Scaler(NamedTuple):
    """Statistics → approximate normal scores → whitened inputs.

    The scores are a smooth fit to the ranks. Interpolating the ranks themselves would add their
    sampling noise to statistics that are precise.
    """

    warp: Warp
    knots: np.ndarray  # [statistic, bend]
    spans: np.ndarray
    slopes: np.ndarray  # [statistic, 1 + bend]
    mean: np.ndarray
    whitening: np.ndarray

    def normal_scores(self, x: Any) -> Any:
        bent = _bend(self.warp(x), self.knots, self.spans)
        return (
            sum(part * slope for part, slope in zip(bent, self.slopes.T, strict=True)) - self.mean
        )

    def __call__(self, x: Any) -> Any:
        return self.whiten(self.normal_scores(x))

    def whiten(self, scores: Any) -> Any:
        white = scores @ self.whitening
        shortened = 4 * white.__array_namespace__().asinh(white / 4)  # what tails remain
        return shortened.astype(np.float32)


def _bend(y: Any, knots: np.ndarray, spans: np.ndarray) -> Iterator[Any]:
    yield y
    for knot, span in zip(knots.T, spans.T, strict=True):
        yield y.__array_namespace__().tanh((y - knot) / span)


def _scores_of_ranks(column: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
    return special.ndtri((counts.cumsum() - counts / 2) / len(column))[which]


def fit_scaler(x: np.ndarray, rows: int = _ROWS) -> Scaler:
    """Fit to finite statistics, none of them constant: to the first `rows` and the extremes."""
    from scipy.optimize import nnls  # slow to import

    extremes = np.concatenate([x.argmin(0), x.argmax(0)])
    x = np.asfortranarray(x[np.union1d(np.arange(min(len(x), rows)), extremes)])
    warp = fit_warp(x, lambda warped: warped)
    y = warp(x)
    knots = np.quantile(y, special.ndtr(np.linspace(-2.3, 2.3, _BENDS)), axis=0).T
    spans = np.maximum(np.gradient(knots, axis=1), 0.1)
    slopes, scores = np.zeros((x.shape[1], 1 + _BENDS)), np.zeros_like(y)
    for j, column in enumerate(x.T):
        bent = np.column_stack([*_bend(y[:, j], knots[j], spans[j])])
        slopes[j] = nnls(bent - bent.mean(0), _scores_of_ranks(column), maxiter=1000)[0]
        slopes[j, 0] += 0.02  # strictly increasing, also beyond the simulated range
        scores[:, j] = (bent * slopes[j]).sum(-1)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(scores.T)))
    whitening = axes / np.sqrt(np.maximum(variances, 0) + _LEAST_EIGENVALUE) @ axes.T
    return Scaler(warp, knots, spans, slopes, scores.mean(0), whitening)


def plain_scaler(usual: Scaler, x: np.ndarray) -> Scaler:
    """Only standardizes, and so keeps exact linear relations among the statistics.

    Those whose tails are too heavy for that keep their usual scores.
    """
    low, high = np.quantile(x, [0.16, 0.84], axis=0)
    light = x.std(0) < _HEAVY * (high - low) / 2
    linear = fit_warp(x[:_ROWS], lambda warped: warped, np.ones(x.shape[1], bool))
    return usual._replace(
        warp=Warp(*np.where(light, linear, usual.warp)),
        slopes=np.where(light[:, None], np.eye(1, 1 + _BENDS), usual.slopes),
        mean=np.where(light, 0, usual.mean),
        whitening=np.eye(x.shape[1]),
    )
