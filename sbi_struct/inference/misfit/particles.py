"""Sequential Monte Carlo for the parameters and the sizes of the errors, given one dataset.

In units of each statistic's sampling sd, the gap between the data and the model's mean is

    r(z) ~ N(0, V),      V = C + diag(λ² + κ_j² + ω²),

where C is the covariance of the noise, and `method.py` has λ and κ. An extra error ω starts so
large that the posterior is the prior, and falls to zero in stages. Each stage reweights the
particles, resamples them, and moves z and λ by Metropolis steps and each κ_j by a Gibbs step.
Tempering the likelihood instead would put every statistic down to an error of its own at first.

Resampling stays within each of a few runs, so that R-hat can compare them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_struct.inference.misfit import method

_KEPT_SHARE = 0.6  # of the particles, in effect, at each stage
_FALLS = 2.0 ** np.arange(-6, 3.1, 0.5)  # ω² is divided by one plus one of these
_NEGLIGIBLE = 0.1  # ω² tr(V⁻¹), below which ω is set to zero
_MOST_STAGES = 150
_STEP_SIZES = np.array([1, 1, 1, 0.4, 0.1])  # of a move in z, since particles differ in precision


@dataclass
class Particles:
    """Arrays have a row for each particle, and the runs lie one after another."""

    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # z → r and z's log prior
    C: np.ndarray
    free: np.ndarray  # the statistics that may have errors
    runs: int
    rng: np.random.Generator
    z: np.ndarray  # at first, draws from the prior

    def __post_init__(self) -> None:
        self.r, self._log_prior = self.evaluate(self.z)
        self._extra = np.abs(self.r).max() ** 2 + 1  # ω²
        self._sizes, self._chances = method.own_sizes(np.sqrt(self._extra))
        self.common = self.rng.exponential(method.COMMON_MEAN, len(self.z))
        self.own = self.rng.choice(self._sizes, self.r.shape, p=self._chances) * self.free
        self.precision = np.linalg.inv(self._covariance(self.common))

    @property
    def error_variances(self) -> np.ndarray:
        """λ² + κ_j²."""
        return self.free * self.common[:, None] ** 2 + self.own**2

    def anneal(self) -> None:
        """Carry the particles from the prior to the posterior."""
        before = (
            -(self.z**2) @ np.ones(self.z.shape[1]) / 2
        )  # the density that they were drawn from
        self._resample(self._log_prior + self._log_likelihood(self.common) - before)
        for stage in range(_MOST_STAGES):
            self.move()
            if not self._extra:
                return
            before = self._log_likelihood(self.common)
            self._extra = self._next_extra() * (stage < _MOST_STAGES - 2)
            self._resample(self._log_likelihood(self.common) - before)

    def move(self) -> None:
        """Move everything once, leaving the present stage's distribution as it is."""
        self._move_common()
        self.precision = np.linalg.inv(self._covariance(self.common))
        self._move_own()
        self._move_z()

    def _covariance(self, common: np.ndarray) -> np.ndarray:
        V, j = np.tile(self.C, (len(common), 1, 1)), np.arange(len(self.C))
        V[:, j, j] += self.free * common[:, None] ** 2 + self.own**2 + self._extra
        return V

    def _log_likelihood(self, common: np.ndarray) -> np.ndarray:
        """log N(r; 0, V). The last row of the bordered matrix's Cholesky factor is r, whitened."""
        bordered = np.full((len(common), len(self.C) + 1, len(self.C) + 1), 1e300)
        bordered[:, :-1, :-1], bordered[:, -1, :-1] = self._covariance(common), self.r
        root = np.linalg.cholesky(bordered)
        log_sds = np.log(np.diagonal(root, axis1=1, axis2=2)[:, :-1])
        return -log_sds.sum(1) - np.sum(root[:, -1, :-1] ** 2, 1) / 2

    def _weighted(self, r: np.ndarray) -> np.ndarray:
        """V⁻¹ r."""
        return (self.precision @ r[..., None])[..., 0]

    def _next_extra(self) -> float:
        """The least ω² that, to first order, keeps enough particles in play."""
        trace = np.trace(self.precision, axis1=1, axis2=2)
        slope = self._extra * (trace - np.sum(self._weighted(self.r) ** 2, 1)) / 2
        weights = np.exp(_FALLS[:, None] * (slope - slope.max()))
        enough = weights.sum(1) ** 2 >= _KEPT_SHARE * len(slope) * (weights**2).sum(1)
        if enough[-1] and self._extra * np.median(trace) < _NEGLIGIBLE:
            return 0.0
        return float(self._extra / (1 + _FALLS[enough].max(initial=_FALLS[0])))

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
            return method.log_prior_common(np.log(common)) + self._log_likelihood(common)

        here = log_density(self.common)
        for step in (1.5, 0.3):
            proposed = self.common * np.exp(step * self.rng.standard_normal(len(here)))
            there = log_density(proposed)
            moved = self._accepted(there - here)
            self.common[moved], here[moved] = proposed[moved], there[moved]

    def _move_own(self) -> None:
        """Draw each κ_j given the rest. Sherman and Morrison's formula updates V⁻¹."""
        weighted, P = self._weighted(self.r), self.precision
        for j in np.flatnonzero(self.free):
            delta = self._sizes**2 - self.own[:, j, None] ** 2
            growth = np.maximum(1 + delta * P[:, j, j, None], 1e-15)  # of the determinant
            gain = (delta * weighted[:, j, None] ** 2 / growth - np.log(growth)) / 2
            total = (self._chances * np.exp(gain - gain.max(1, keepdims=True))).cumsum(1)
            pick = np.sum(total < self.rng.random((len(total), 1)) * total[:, -1:], 1)
            rows = np.flatnonzero(self._sizes[pick] != self.own[:, j])
            column = P[rows, j]
            scaled = column * (delta[rows, pick[rows]] / growth[rows, pick[rows]])[:, None]
            P[rows] -= scaled[:, :, None] * column[:, None]
            weighted[rows] -= scaled * weighted[rows, j, None]
            self.own[rows, j] = self._sizes[pick[rows]]

    def _move_z(self) -> None:
        """Random walks along the differences between particles, which follow any shape."""
        (count, size), others = self.z.shape, self.z.copy()
        here = self._log_prior - np.sum(self.r * self._weighted(self.r), 1) / 2
        for _ in range(2 + 2 * size):
            first, second = others[self.rng.integers(count, size=(2, count))]
            step = 2.38 / np.sqrt(2 * size) * self.rng.choice(_STEP_SIZES, (count, 1))
            z = self.z + step * (first - second)
            r, log_prior = self.evaluate(z)
            there = log_prior - np.sum(r * self._weighted(r), 1) / 2
            moved = self._accepted(there - here)
            self.z[moved], self.r[moved] = z[moved], r[moved]
            self._log_prior[moved], here[moved] = log_prior[moved], there[moved]
