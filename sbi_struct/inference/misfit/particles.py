"""Sequential Monte Carlo for the parameters and the errors, given one dataset.

In units of each statistic's sampling sd, the gap between the data and the model's mean is

    r(z) = κ + noise,      noise ~ N(0, (1 + μ²) C + (λ₀² + λ² + ω²) I),

where C is the covariance of the sampling noise, and `method.py` has the errors. In C's
eigenvectors that covariance is always diagonal, so no particle needs a matrix of its own.

The extra error ω starts so large that the posterior is the prior, and falls to zero in stages. Each
stage reweights the particles, resamples them, and moves them. Tempering the likelihood instead
would at first put every statistic down to an error of its own. Resampling stays within each of a
few runs, so that R-hat can compare them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_struct.inference.misfit import method

_KEPT_SHARE = 0.75  # of the particles, in effect, at each stage
_FALLS = 2.0 ** np.arange(-5, 3.1, 0.5)  # ω² is divided by one plus one of these
_MOST_STAGES = 150
_COMMON_STEPS = np.array([[1.5, 0], [0, 1.5], [0.3, 0], [0, 0.3], [0.5, -0.5]])  # in logs
_STEP_SIZES = np.array([1, 1, 1, 0.4, 0.1])  # of a move in z, since particles differ in precision


@dataclass
class Particles:
    """Arrays have a row for each particle, and the runs lie one after another."""

    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # z → r and z's log prior
    C: np.ndarray
    free: (
        np.ndarray
    )  # the statistics that may have an error of their own. If none may, there are no errors
    runs: int
    rng: np.random.Generator
    z: np.ndarray  # at first, draws from the prior

    def __post_init__(self) -> None:
        variances, self._axes = np.linalg.eigh(self.C)
        self._variances = variances.clip(1e-8)
        self.r, self._log_prior = self.evaluate(self.z)
        self._extra = np.abs(self.r).max() ** 2 + 1  # ω²
        self._least = method.LEAST_ERROR**2 * self.free.any()
        sizes = self.rng.exponential(method.COMMON_MEAN, (len(self.z), 2))
        self.common = sizes * self.free.any()  # μ and λ
        self.own = np.zeros_like(self.r)  # κ

    def anneal(self) -> None:
        """Carry the particles from the prior to the posterior."""
        drawn_from = -np.sum(self.z**2, 1) / 2
        self._resample(self._log_prior + self._log_likelihood(self._squares()) - drawn_from)
        for stage in range(_MOST_STAGES):
            self.move()
            if not self._extra:
                return
            self._resample(self._lower_extra(last=stage == _MOST_STAGES - 2))

    def move(self) -> np.ndarray:
        """Move everything once within the present stage, and give each particle's log density."""
        if self.free.any():
            self._move_own()
            self._move_common()
        return self._move_z()

    def errors(self, sampling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each particle, the errors that it expects in the statistics, and their variances.

        `sampling` is the part of C that does not count as error.
        """
        weighted = (self.r - self.own) @ self._axes / self._total(self.common, 0) @ self._axes.T
        mu, lam = self.common.T[..., None]
        noise = (1 + mu**2) * np.diag(self.C) + self._least + lam**2
        return self.r - weighted @ sampling, noise + self.own**2 - np.diag(sampling)

    def _total(self, common: np.ndarray, extra: float) -> np.ndarray:
        """The noise's variance along each eigenvector."""
        mu, lam = common.T[..., None]
        return (1 + mu**2) * self._variances + (self._least + lam**2 + extra)

    def _squares(self) -> np.ndarray:
        return ((self.r - self.own) @ self._axes) ** 2

    def _log_likelihood(
        self, squares: np.ndarray, common: np.ndarray | None = None, extra: float | None = None
    ) -> np.ndarray:
        common, extra = (
            self.common if common is None else common,
            self._extra if extra is None else extra,
        )
        total = self._total(common, extra)
        return -np.sum(squares / total + np.log(total), 1) / 2

    def _lower_extra(self, last: bool) -> np.ndarray:
        """Lower ω as far as keeps enough particles in play, and give their log weights."""
        squares = self._squares()
        before = self._log_likelihood(squares)
        lowered = self._extra / (1 + _FALLS[::-1])
        near_zero = self._extra < 10 * (self._variances[0] + self._least)
        for extra in [0.0] if last else [*[0.0] * int(near_zero), *lowered]:
            gain = self._log_likelihood(squares, extra=extra) - before
            weights = np.exp(gain - gain.max())
            if weights.sum() ** 2 >= _KEPT_SHARE * len(gain) * np.sum(weights**2):
                break
        self._extra = extra
        return gain

    def _resample(self, log_weights: np.ndarray) -> None:
        chosen = []
        for rows in np.arange(len(self.z)).reshape(self.runs, -1):
            total = np.exp(log_weights[rows] - log_weights[rows].max()).cumsum()
            evenly = (self.rng.random() + np.arange(len(rows))) / len(rows)
            chosen.append(rows[np.searchsorted(total / total[-1], evenly)])
        for name in ("z", "r", "_log_prior", "common", "own"):
            setattr(self, name, getattr(self, name)[np.concatenate(chosen)])

    def _accepted(self, gain: np.ndarray) -> np.ndarray:
        return gain > -self.rng.exponential(size=len(gain))

    def _move_common(self) -> None:
        def log_density(common: np.ndarray) -> np.ndarray:
            return method.log_prior_common(common) + self._log_likelihood(squares, common)

        squares = self._squares()
        here = log_density(self.common)
        for step in _COMMON_STEPS:
            proposed = self.common * np.exp(step * self.rng.standard_normal((len(here), 1)))
            there = log_density(proposed)
            moved = self._accepted(there - here)
            self.common[moved], here[moved] = proposed[moved], there[moved]

    def _move_own(self) -> None:
        """Draw each κ_j given the rest, by Carlin and Chib's (1995) switch between two models.

        The likelihood of κ_j is a normal, which also proposes its value.
        """
        precisions = 1 / self._total(self.common, self._extra)
        rotated, faulty = (self.r - self.own) @ self._axes, np.count_nonzero(self.own, 1)
        for j in np.flatnonzero(self.free):
            axis, old = self._axes[j], self.own[:, j].copy()
            variance = 1 / (precisions @ axis**2)
            mean = old + variance * ((precisions * rotated) @ axis)
            value = mean + np.sqrt(variance) * self.rng.standard_normal(len(old))
            kept = (old != 0) & ~self._accepted(method.log_slab(value) - method.log_slab(old))
            value[kept], faulty = old[kept], faulty - (old != 0)
            log_odds = method.log_own_odds(faulty > 0, self.free.sum()) + method.log_slab(value)
            log_odds += (np.log(2 * np.pi * variance) + mean**2 / variance) / 2
            self.own[:, j] = new = value * (log_odds > self.rng.logistic(size=len(old)))
            changed, faulty = np.flatnonzero(new != old), faulty + (new != 0)
            rotated[changed] -= (new - old)[changed, None] * axis

    def _move_z(self) -> np.ndarray:
        """Random walks along the differences between particles, which follow any shape.

        Each κ_j that is not zero takes up the change in its statistic's gap.
        """
        (count, size), others, faulty = self.z.shape, self.z.copy(), np.nonzero(self.own)
        precisions, held = 1 / self._total(self.common, self._extra), (self.r - self.own)[faulty]

        def log_density(r: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
            slabs = np.bincount(faulty[0], method.log_slab(r[faulty] - held), count)
            noise = r.copy()
            noise[faulty] = held
            rotated = noise @ self._axes
            return log_prior + slabs - np.einsum("ij,ij->i", rotated * precisions, rotated) / 2

        here = log_density(self.r, self._log_prior)
        for _ in range(2 + 2 * size):
            first, second = others[self.rng.integers(count, size=(2, count))]
            step = 2.38 / np.sqrt(2 * size) * self.rng.choice(_STEP_SIZES, (count, 1))
            z = self.z + step * (first - second)
            r, log_prior = self.evaluate(z)
            there = log_density(r, log_prior)
            moved = np.flatnonzero(self._accepted(there - here))
            self.z[moved], self.r[moved] = z[moved], r[moved]
            self._log_prior[moved], here[moved] = log_prior[moved], there[moved]
        self.own[faulty] = self.r[faulty] - held
        return here
