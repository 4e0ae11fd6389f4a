"""Tests with learned critical values, and the sets that they give for a dataset."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.core.devices import widened
from sbi_struct.core.errors import Notice
from sbi_struct.inference.confidence import method
from sbi_struct.inference.confidence.axes import Axes
from sbi_struct.inference.confidence.critical_values import (
    CriticalValues,
    Marginals,
    centred,
    features,
    pairs_of,
    quantiles,
)
from sbi_struct.inference.confidence.posterior_moments import (
    Nodes,
    NormalPosterior,
    QuickDraws,
    posterior_moments,
)
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.feasible import FeasibleRegion
from sbi_struct.results.sets import ConfidenceSets, grid_around
from sbi_struct.simulation.batching import map_batches

_BATCH = 256  # datasets
_POINTS = 40  # hypotheses in a compiled call, and on a parameter's curve
_MUCH_WIDER = 1.5
_LEAST_CHANCE = 0.01  # that a simulation works, at a θ that counts as possible


@record("LearnedTests")
class LearnedTests(NamedTuple):
    """All that `Fit.calibrated` learns."""

    axes: Axes
    nodes: Nodes
    own_net: NormalPosterior | None  # None if the fit has a net
    marginals: Marginals
    critical_values: CriticalValues
    offsets: np.ndarray  # where to try the other parameters, in posterior sds, by round and trial
    feasible: FeasibleRegion | None


class Moments:
    """The posterior means and covariances of the positions, for rows of statistics."""

    def __init__(self, space: ParameterSpace, draws: QuickDraws, axes: Axes, nodes: Nodes) -> None:
        self._compiled = jit(jax.vmap(partial(posterior_moments, space, draws, axes, nodes)))

    def __call__(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return map_batches(self._compiled, [observed], widened(_BATCH))


class Inversion:
    """Those tests, compiled for one fit."""

    def __init__(self, space: ParameterSpace, tests: LearnedTests, moments: Moments) -> None:
        self.space, self.tests, self.moments = space, tests, moments
        self._pairs = list(zip(*pairs_of(len(space.layout)), strict=True))
        self._p_values = jit(jax.vmap(partial(_p_value, space, tests), (None, None, None, 0, 0, 0)))

    def p_values(
        self, held: list[int], u: np.ndarray, posterior: tuple[np.ndarray, np.ndarray], strict: bool
    ) -> np.ndarray:
        """p for each row of u, which has the positions of the `held` parameters, in rising order.

        The others are tried around their mean given those, as if the posterior were normal. Its
        mean and covariance are for one dataset, or for one in each row. Only the strict test goes
        beyond the first round of trials.
        """
        (mean, covariance), size = posterior, len(self.space.layout)
        root, rows = np.linalg.cholesky(covariance), covariance[..., held, :]
        slopes, p = np.linalg.solve(rows[..., held], rows), np.zeros(len(u))
        pair = self._pairs.index(tuple(held)) if tuple(held) in self._pairs else None
        run = partial(self._p_values, strict, np.array(held), pair)
        each = [np.broadcast_to(part, (len(u), *[size] * n)) for n, part in enumerate(posterior, 1)]
        for offsets in self.tests.offsets[: None if strict else 1]:
            trials = mean[..., None, :] + offsets @ root.mT
            trials = trials + (u[:, None] - trials[..., held]) @ slopes
            p = np.maximum(p, in_blocks(run, _POINTS, trials.clip(0, 1), *each))
        return p


def _p_value(
    space: ParameterSpace,
    tests: LearnedTests,
    strict: Array,
    held: Array,
    pair: Array | None,
    u: Array,
    mean: Array,
    covariance: Array,
) -> Array:
    """The largest p-value over the trials u, as [trial, parameter]."""
    sd, x, nets = jnp.sqrt(jnp.diag(covariance)), features(u), tests.critical_values
    tau, free = ((mean - u) / sd).astype(jnp.float32), jnp.ones(len(mean), bool).at[held].set(False)
    T, q = (
        tests.marginals(u.astype(jnp.float32), method.shortened_tails(tau)),
        quantiles(nets.singles, x),
    )
    if pair is None or nets.pairs is None:  # several are tested by Bonferroni's inequality
        own = len(held) * method.own_p_value(q[:, held], T[:, held]).min(-1)
    else:
        a, b = held
        t = method.pair_statistic(tau[:, a], tau[:, b], covariance[a, b] / (sd[a] * sd[b]))
        own = method.upper_p_value(quantiles(nets.pairs, x)[:, pair], t)
    p = method.p_value(own, method.others_p_value(q, T, free), free.any(), strict)
    possible = jax.vmap(space.allows)(tests.axes.values(u.clip(1e-9, 1 - 1e-9)))
    if tests.feasible is not None:
        possible &= tests.feasible.log_chance(centred(u)) > np.log(_LEAST_CHANCE)
    return jnp.max(jnp.where(possible, p, 0)).clip(0, 1)


class LearnedSets(ConfidenceSets):
    """The sets for one dataset. `reported` has the places of the parameters in its result."""

    caveat = "They can cover too rarely in a small region: check the estimate with ss.coverage."

    def __init__(
        self,
        inversion: Inversion,
        reported: np.ndarray,
        posterior: tuple[np.ndarray, np.ndarray],
        strict: bool,
    ) -> None:
        self._axes = Axes(*(part[..., reported] for part in inversion.tests.axes))
        super().__init__(self._axes.ends, inversion.space.bounds[:, reported])
        self._inversion, self._reported, self._posterior = inversion, reported, posterior
        self._strict = strict
        self.source = f"a {'strict ' if strict else ''}test with learned critical values"

    def corner_warnings(self, labels: Sequence[str]) -> list[str]:
        """Say where the strict test's 95% set reaches much farther."""
        if self._strict or len(self._inversion.space.layout) == 1:
            return []
        own = self.ends(0.95)
        wider = LearnedSets(self._inversion, self._reported, self._posterior, True).ends(0.95)
        usual, strict = (np.diff(ends.clip(*self.extent), axis=0)[0] for ends in (own, wider))
        if not (far := np.flatnonzero(strict > _MUCH_WIDER * usual).tolist()):
            return []
        listed = "; ".join(f"'{labels[j]}' to [{wider[0, j]:.4g}, {wider[1, j]:.4g}]" for j in far)
        message = (
            "If the other parameters lie in a far corner of their prior, these intervals are too "
            f"narrow: allowing for that widens the 95% one of {listed}. For such sets use "
            "calibrated(strict=True), or narrow the prior if its corners are absurd."
        )
        return [Notice("far-corner", message)]

    def grid(self, j: int) -> np.ndarray:
        (mean, covariance), at = self._posterior, self._reported[j]
        u = grid_around(mean[at], covariance[at, at] ** 0.5, 0, 1, _POINTS)
        return self._axes.values(u[:, None])[:, j]

    def tested(self, held: Sequence[int], values: np.ndarray) -> np.ndarray:
        u = Axes(*(part[..., held] for part in self._axes)).positions(values)
        return self._inversion.p_values(
            self._reported[held].tolist(), u, self._posterior, self._strict
        )
