"""The statistics' mean and noise given the parameters, learned from simulations in one region.

On a scale h that makes each statistic's noise most nearly normal,

    h(s) = m(z) + noise,

where the mean m, the noise's log variances and its correlations are all regressions on the
parameters (`numerics/series.py`). What they leave of the noise is a mixture of normals, after a map
that takes out its skew and tails. If they cannot follow the mean or the noise, a net goes first.
"""

from typing import NamedTuple

import numpy as np

from sbi_struct.inference.local.net import NormalNet
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.normal_mixture import NormalMixture
from sbi_struct.numerics.normal_scores import NormalScores
from sbi_struct.numerics.series import Basis, Design, Series, Terms, whitener

_MOST_MISSED, _LEAST_FOR_A_NET = 0.25, 4000  # of the noise's variance; distinct points
_MARGIN = 1.5  # standard errors
_SCORING_STEPS = 4
_OUTLIER = 12.0  # variances, beyond which a squared residual counts no more
_MOST_SHAPED = 12  # statistics, beyond which correlations are constant and the noise is normal


class Regressors(NamedTuple):
    """The parameters, each on the scale in which the statistics are most linear.

    That is its value or its z. Against a bound, the statistics stand still in z. Over orders of
    magnitude, they seldom follow the value.
    """

    space: ParameterSpace
    by_value: np.ndarray  # for each parameter that pairs one to one with a z
    basis: Basis

    @classmethod
    def of(cls, space: ParameterSpace, z: np.ndarray, y: np.ndarray) -> tuple["Regressors", Design]:
        """For the statistics y at z, and the design that these make."""
        among_z, among_values = space.elementwise
        both = np.hstack([space.values_of(z)[:, among_values], space.centred(z)])
        both = (both - both.mean(0)) / (both.std(0) + 1e-300)
        inverse = np.linalg.inv(both.T @ both / len(z) + 1e-9 * np.eye(both.shape[1]))
        slopes = inverse @ both.T @ (y := y - y.mean(0)) / len(z)
        needed = np.sum((slopes @ whitener(y - both @ slopes)) ** 2, 1) / np.diag(inverse)
        by_value = needed[: len(among_z)] > needed[len(among_z) + among_z]
        design = Design(_inputs(space, by_value, z))
        return cls(space, by_value, design.basis), design

    def __call__(self, z: np.ndarray) -> Terms:
        return Terms(self.basis, _inputs(self.space, self.by_value, z))


def _inputs(space: ParameterSpace, by_value: np.ndarray, z: np.ndarray) -> np.ndarray:
    inputs, (among_z, among_values) = space.centred(z).copy(), space.elementwise
    if by_value.any():
        inputs[:, among_z[by_value]] = space.values_of(z)[:, among_values[by_value]]
    return inputs


class Scales(NamedTuple):
    """The log variances of some residuals, kept within the range that they were fitted on."""

    series: Series
    limits: np.ndarray

    @classmethod
    def of(cls, design: Design, residuals: np.ndarray, whole: int) -> "Scales":
        """By Fisher's scoring for a gamma regression of the squares, from that of their logs."""
        squares = residuals**2 + 1e-300
        series = design.fit(np.log(squares + np.quantile(squares, 0.1, axis=0)))
        for _ in range(_SCORING_STEPS if series.blocks else 1 + whole):
            fitted = design.fitted(series)
            fitted += np.log(np.mean(squares * np.exp(-fitted), 0))
            series = design.fit(fitted + np.minimum(squares * np.exp(-fitted), _OUTLIER) - 1, whole)
        fitted = design.fitted(series)
        return cls(series, np.stack([fitted.min(0), fitted.max(0)]))

    def __call__(self, at: Terms) -> np.ndarray:
        """The log sds."""
        return self.series(at).clip(*self.limits) / 2


class Emulator:
    """A distribution of the rows y, given the terms of the parameters.

    Args:
        shaped: Whether to follow correlations that vary, and noise that is not normal.
    """

    def __init__(self, design: Design, y: np.ndarray, shaped: bool) -> None:
        n, size = y.shape
        self.shaped = shaped and size <= _MOST_SHAPED
        # In these coordinates, a near-exact relation is fitted as closely as its noise is small.
        whitening = whitener(design.residuals(y))
        self._colouring = np.linalg.inv(whitening)
        white = y @ whitening
        self.series = design.fit(white, whole=2)  # the radius sets the level at the centre
        left = white - design.fitted(self.series)
        residuals = left / np.sqrt(1 - design.leverage(self.series)) @ self._colouring
        self._scales = Scales.of(design, residuals, whole=self.shaped and size == 1)
        e = residuals * np.exp(-self._scales(design.own))
        # Triangular, so that a near-exact relation gets its own coordinate, scale and skew.
        # The factor is that by which the inverse of a sample covariance is too large.
        self._inner = np.linalg.qr(whitener(e).T, "complete")[1].T * np.sqrt(
            max(n - size - 1, n / 10) / n
        )
        self._links: tuple[Series, Scales] | None = None
        self.noise = e = e @ self._inner  # of each simulation, standardized
        if self.shaped and size > 1:
            own, other = np.triu_indices(size, 1)
            links = design.fit((e[:, own] * e[:, other]).clip(-_OUTLIER, _OUTLIER))
            self._links = links, Scales.of(design, e - _linked(links(design.own), e), whole=1)
            self.noise = self.standardized(residuals, design.own)[0]
        self.lack_of_fit = _shared_mean(self.noise, design.own.rows)
        self.noise_missed = _shared_covariance(self.noise, design.own.rows) if self.shaped else 0.0
        self.scores, self._shape = NormalScores.of(e[:, :0]), NormalMixture.standard(size)
        if self.shaped:
            self.scores = NormalScores.of(self.noise)
            self._shape = NormalMixture.fitted(self.scores(self.noise)[0], most=8)

    def or_with_net(self, design: Design, y: np.ndarray) -> "Emulator":
        """One with a net, if the regressions miss much, and it can be trained to miss less."""
        if self.missed < _MOST_MISSED or len(design.own.x) < _LEAST_FOR_A_NET:
            return self
        return min(self, _AfterNet(design, y, self.shaped), key=lambda one: one.missed)

    @property
    def missed(self) -> float:
        """Twice the log density that its errors cost, in the worst direction of the mean."""
        return float(np.linalg.norm(self.lack_of_fit, 2)) + self.noise_missed / 2

    def mean(self, at: Terms) -> np.ndarray:
        return self.series(at) @ self._colouring

    def root(self, at: Terms) -> np.ndarray:
        """R, for which R'R is the noise's covariance at the median of these rows."""
        return np.linalg.inv(self._inner) * np.exp(np.median(self._scales(at), axis=0))

    def standardized(self, residuals: np.ndarray, at: Terms) -> tuple[np.ndarray, np.ndarray]:
        """The residuals on one scale for all parameters, and the log of its change in volume."""
        log_sds = self._scales(at)
        e = residuals * np.exp(-log_sds) @ self._inner
        if self._links is not None:
            links, scales = self._links
            again = scales(at)
            e, log_sds = (e - _linked(links(at), e)) * np.exp(-again), log_sds + again
        return e, log_sds.sum(1) - np.linalg.slogdet(self._inner)[1]

    def _noise_of(self, y: np.ndarray, at: Terms) -> tuple[np.ndarray, np.ndarray]:
        return self.standardized(y - self.mean(at), at)

    def log_density(self, y: np.ndarray, at: Terms, determinant: bool = True) -> np.ndarray:
        e, log_volume = self._noise_of(y, at)
        scores, log_slope = self.scores(e)
        return self._shape.log_density(scores) + log_slope - determinant * log_volume

    def draw(self, at: Terms, rng: np.random.Generator) -> np.ndarray:
        e = self.scores.inverse(self._shape.draw(len(at.rows), rng))
        if self._links is not None:
            links, free = self._links[0](at), e * np.exp(self._links[1](at))
            for _ in range(e.shape[1]):  # each pass settles one more element
                e = free + _linked(links, e)
        return self.mean(at) + e @ np.linalg.inv(self._inner) * np.exp(self._scales(at))


class _AfterNet(Emulator):
    """A net takes out the mean and the covariance that it finds, and regressions do the rest."""

    def __init__(self, design: Design, y: np.ndarray, shaped: bool) -> None:
        self._whitening = whitener(design.residuals(y))
        x, rows = (design.x, y) if shaped else (design.own.x, design.means(y))
        self._net = NormalNet(x, rows @ self._whitening, correlated=shaped)
        centre, whiten = self._at(design.own)
        self._rest = Emulator(design, _times(whiten, y - centre), shaped)
        self.shaped, self.series, self.noise = shaped, self._rest.series, self._rest.noise
        self.lack_of_fit, self.noise_missed = self._rest.lack_of_fit, 0.0
        if shaped:  # No formula gives a net's error, so none of this is put down to chance.
            self.noise_missed = _shared_covariance(self.noise, design.own.rows, margin=0)
        self.scores, self._shape = self._rest.scores, self._rest._shape

    def _at(self, at: Terms) -> tuple[np.ndarray, np.ndarray]:
        """The net's mean of y, and its whitening of y as [row, ...], which may have one row."""
        mean, whiten = self._net(at.x)
        whiten = np.eye(mean.shape[1])[None] if whiten is None else whiten[at.rows]
        return (mean @ np.linalg.inv(self._whitening))[at.rows], whiten @ self._whitening.T

    def _restored(self, left: np.ndarray, at: Terms) -> np.ndarray:
        centre, whiten = self._at(at)
        return centre + _times(np.linalg.inv(whiten), left)

    def mean(self, at: Terms) -> np.ndarray:
        return self._restored(self._rest.mean(at), at)

    def draw(self, at: Terms, rng: np.random.Generator) -> np.ndarray:
        return self._restored(self._rest.draw(at, rng), at)

    def root(self, at: Terms) -> np.ndarray:
        whiten = self._at(at)[1]
        median = np.argsort(np.linalg.slogdet(whiten)[1])[len(whiten) // 2]
        return self._rest.root(at) @ np.linalg.inv(whiten[median]).T

    def standardized(self, residuals: np.ndarray, at: Terms) -> tuple[np.ndarray, np.ndarray]:
        whiten = self._at(at)[1]
        e, log_volume = self._rest.standardized(_times(whiten, residuals), at)
        return e, log_volume - np.linalg.slogdet(whiten)[1]

    def _noise_of(self, y: np.ndarray, at: Terms) -> tuple[np.ndarray, np.ndarray]:
        centre, whiten = self._at(at)
        e, log_volume = self._rest._noise_of(_times(whiten, y - centre), at)
        return e, log_volume - np.linalg.slogdet(whiten)[1]


def _times(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return rows @ matrices[0].T if len(matrices) == 1 else (matrices @ rows[..., None])[..., 0]


def _pairs(noise: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The noise of two datasets at each point. They share the emulator's error and nothing else."""
    first, e = np.flatnonzero(points[1:] == points[:-1]), noise.clip(-4, 4)
    return e[first], e[first + 1]


def _shared_mean(noise: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The covariance of what the emulated mean misses, in units of the noise, beyond chance."""
    first, second = _pairs(noise, points)
    shared = first.T @ second / max(len(first), 1)
    variances, axes = np.linalg.eigh((shared + shared.T) / 2)
    chance = (np.sqrt(2 * len(shared)) + _MARGIN) / np.sqrt(max(len(first), 1))
    return axes * (variances - chance).clip(0, 1) @ axes.T


def _shared_covariance(noise: np.ndarray, points: np.ndarray, margin: float = 2 * _MARGIN) -> float:
    """The sum of the squares of what the emulated covariance misses, in the same sense."""
    products = [e[:, :, None] * e[:, None] for e in _pairs(noise, points)]
    if len(products[0]) < 2:
        return 0.0
    shared = np.einsum("nij,nij->n", *(one - one.mean(0) for one in products))
    return max(shared.mean() - margin * shared.std() / np.sqrt(len(shared)), 0.0)


def _linked(correlations: np.ndarray, e: np.ndarray) -> np.ndarray:
    """The part of each element of e that follows from those after it."""
    own, other = np.triu_indices(e.shape[1], 1)
    return correlations.clip(-1.5, 1.5) * e[:, other] @ np.eye(e.shape[1])[own]
