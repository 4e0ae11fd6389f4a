"""Sequential Monte Carlo for the parameters and the errors, given one dataset.

In units of each statistic's sampling sd, the gap between the data and the model's mean is

    r(z) = κ + noise,      noise ~ N(0, (1 + μ²) C + (λ₀² + λ² + ω²) I),

where C is the covariance of the sampling noise, and `method.py` has the errors. In C's
eigenvectors that covariance is always diagonal, so no particle needs a matrix of its own.

The extra error ω starts so large that the posterior is the prior, and falls to zero as the power of
`numerics/smc.py` rises. Tempering the likelihood instead
would at first put every statistic down to an error of its own. Resampling stays within each of a
few runs, so that R-hat can compare them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_struct.inference.misfit import method
from sbi_struct.numerics.smc import resampled, temper

_KEPT_SHARE = 0.75  # of the particles, in effect, at each stage
_MOST_STAGES = 150
_COMMON_STEPS = np.array([[1.5, 0], [0, 1.5], [0.3, 0], [0, 0.3], [0.5, -0.5]])  # in logs
_STEP_SIZES = np.array([1, 1, 1, 0.4, 0.1])  # of a move in z, since particles differ in precision


@dataclass
class Particles:
    """Arrays have a row for each particle, and the runs lie one after another."""

    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # z → r and z's log prior
    C: np.ndarray
    free: np.ndarray  # the statistics that may have an error of their own
    runs: int
    rng: np.random.Generator
    z: np.ndarray  # at first, draws from the prior

    def __post_init__(self) -> None:
        variances, self._axes = np.linalg.eigh(self.C)
        self._variances = variances.clip(1e-8)
        self.r, self._log_prior = self.evaluate(self.z)
        self._least = method.LEAST_ERROR**2 * self.free.any()
        self._first_extra = np.abs(self.r).max() ** 2 + 1
        self._extra = self._extra_at(np.zeros(self.runs))
        sizes = self.rng.exponential(method.COMMON_MEAN, (len(self.z), 2))
        self.common = sizes * self.free.any()  # μ and λ
        self.own = np.zeros_like(self.r)  # κ

    def anneal(self) -> None:
        """Carry the particles from the prior to the posterior."""
        drawn_from, rngs = -np.sum(self.z**2, 1) / 2, [self.rng] * self.runs
        first = self._log_prior + self._log_likelihood(self._squares()) - drawn_from
        chosen = [resampled(run, self.rng) for run in first.reshape(self.runs, -1)]
        self.move(np.arange(self.runs), np.zeros(self.runs), np.stack(chosen))
        powers = temper(self, rngs, _KEPT_SHARE, _MOST_STAGES)
        if (powers < 1).any():  # with very many statistics, the rest is one stage
            temper(self, rngs, 0, 1, powers)

    def log_weights(self, powers: np.ndarray) -> np.ndarray:
        gain = self._log_likelihood(self._present, extra=self._extra_at(powers)) - self._before
        return gain.reshape(self.runs, -1)

    def move(self, runs: np.ndarray, powers: np.ndarray, chosen: np.ndarray) -> bool:
        rows = np.arange(len(self.z)).reshape(self.runs, -1)
        own = rows[runs].ravel()
        rows[runs] = np.take_along_axis(rows[runs], chosen, 1)
        for name in ("z", "r", "_log_prior", "common", "own"):
            setattr(self, name, getattr(self, name)[rows.ravel()])
        self._extra[own] = self._extra_at(powers)
        self.sweep()
        self._present = self._squares()
        self._before = self._log_likelihood(self._present)
        return True

    def sweep(self) -> np.ndarray:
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

    def _extra_at(self, powers: np.ndarray) -> np.ndarray:
        """Each particle's ω². Its sum with the least variance of the noise falls evenly in logs."""
        least = self._variances[0] + self._least
        extra = least * np.expm1((1 - powers) * np.log1p(self._first_extra / least))
        return extra.repeat(len(self.z) // self.runs)[:, None]

    def _total(self, common: np.ndarray, extra: np.ndarray | float) -> np.ndarray:
        """The noise's variance along each eigenvector."""
        mu, lam = common.T[..., None]
        return (1 + mu**2) * self._variances + (self._least + lam**2 + extra)

    def _squares(self) -> np.ndarray:
        return ((self.r - self.own) @ self._axes) ** 2

    def _log_likelihood(
        self, squares: np.ndarray, common: np.ndarray | None = None, extra: np.ndarray | None = None
    ) -> np.ndarray:
        common = self.common if common is None else common
        total = self._total(common, self._extra if extra is None else extra)
        return -np.sum(squares / total + np.log(total), 1) / 2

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
