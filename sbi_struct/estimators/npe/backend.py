"""Draws and densities from a fitted `NPE`."""

import copy
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array

from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import Notice
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.npe import departures
from sbi_struct.estimators.npe.method import Density
from sbi_struct.inference.amortized import (
    FORBIDDEN,
    LEAST_ADMITTED,
    AmortizedBackend,
    admitted_draws,
)
from sbi_struct.inference.backend import Batch
from sbi_struct.inference.discrete import with_levels
from sbi_struct.inference.fit import Fit
from sbi_struct.model.naming import named_rows
from sbi_struct.networks.heads import Baseline
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.simulations import Simulations

BLOCK = 1024  # rows in each compiled call
_MUCH_FORBIDDEN, _LITTLE_FORBIDDEN = 0.5, 0.005


@jit
def _log_density(net: Density, baseline: Baseline, x: Array, z: Array) -> Array:
    return net.log_density(baseline, x, z)


@jit
def _draw(net: Density, baseline: Baseline, x: Array, normal: Array, uniform: Array) -> Array:
    return net.draw(baseline, x, normal, uniform)


@jit
def _draw_each(net: Density, baseline: Baseline, x: Array, normal: Array, uniform: Array) -> Array:
    """One draw for each row of x."""
    return jax.vmap(partial(net.draw, baseline))(x, normal[:, None], uniform[:, None])[:, 0]


class NPEBackend(AmortizedBackend):
    def held_out_density(self, observed: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The log density of each row of values, given the same row of statistics."""
        space, rng = self.reported.space, generator(0, "allowed share")
        found = space.log_density(partial(self.log_density_of_z, observed), values)
        for i, row in enumerate(observed if space.constraint is not None else ()):
            fit, z = self._for_dataset(row, rng)
            if fit is not self:
                found[i] = space.log_density(partial(fit.log_density_of_z, row), values[[i]])[0]
            found[i] -= np.log(max(space.admitted(z).mean(), LEAST_ADMITTED))
        return found

    def _for_dataset(
        self, observed: np.ndarray, rng: np.random.Generator
    ) -> tuple["NPEBackend", np.ndarray]:
        """The fit, reweighted if the constraint cuts this posterior, and its first `candidates`."""
        space, z = self.reported.space, self.candidates(observed, rng)
        if space.constraint is None or space.discrete or self.estimator.head != "mixture":
            return self, z
        if not _LITTLE_FORBIDDEN < 1 - space.admitted(z).mean() < _MUCH_FORBIDDEN:
            return self, z
        fit, x = copy.copy(self), self.scaler(observed)
        normal = rng.standard_normal((BLOCK // 4, space.dimension), np.float32)
        fit.nets = [
            departures.with_kept_weights(net, self.baseline, x, space, normal) for net in self.nets
        ]
        return fit, fit.candidates(observed, rng)

    def log_density_of_net(self, net: Density, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return map_batches(partial(_log_density, net, self.baseline), (x, z), BLOCK, workers=1)

    def draws_of(self, net: Density, x: Array, normal: Array, uniform: Array) -> Array:
        return net.draw(self.baseline, x, normal, uniform)

    def candidates(self, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws of z from all the nets in turn, whatever the constraint."""
        discrete, others, nets = self.reported.space.discrete, self.discrete.others, len(self.nets)
        z, x = self.discrete.draw(observed, BLOCK * max(nets, 1), rng), self.scaler(observed)
        normal = rng.standard_normal((nets, BLOCK, len(others)), np.float32)
        for i, (net, noise) in enumerate(zip(self.nets, normal, strict=True)):
            draw, own = (
                (_draw_each, with_levels(x, discrete, z[i::nets])) if discrete else (_draw, x)
            )
            z[i::nets, others] = draw(net, self.baseline, own, noise, rng.random(BLOCK))
        return z

    def net_answers(self, batch: Batch) -> list[Answer]:
        return list(map(self.answer, batch.observed, batch.seeds))

    def answer(self, observed: np.ndarray, seed: int) -> Answer:
        space, rng = self.reported.space, generator(seed, "draws")
        fit, first = self._for_dataset(observed, rng)
        more = partial(fit.candidates, observed, rng)
        z, share = admitted_draws(space, self.estimator.draws, first, more)
        if z is None:
            return Answer.none(space, FORBIDDEN)
        answer = Answer.from_z(space, z[None])
        of_z = partial(fit.log_density_of_z, observed)
        answer.log_prob = lambda values: space.log_density(of_z, values) - np.log(share)
        stats = answer.sample_stats
        answer.finishing.append(lambda: stats.update(lp=of_z(z)[None]))
        if share < 1 - _MUCH_FORBIDDEN:
            message = (
                f"The net puts {1 - share:.0%} of this posterior where the constraint forbids, so "
                "what is left is poorly learned. Check the data, or fit with more simulations."
            )
            answer.warnings.append(Notice("forbidden", message))
        return answer


class NPEFit(Fit):
    """The fit of `NPE`, which also gives the posterior's density.

    That has no mass outside the prior's support. What the net gives to values that the constraint
    forbids is cut off, and the rest scaled up.
    """

    backend: NPEBackend

    def log_prob(self, simulations: Simulations) -> pd.Series:
        """Each simulation's log posterior density at its own parameters; NaN if it failed.

        The mean over fresh simulations is the score by which to compare fits.
        """
        if not isinstance(simulations, Simulations):
            raise TypeError(
                f"Expected simulations, as from ss.simulate; got {type(simulations).__name__}. "
                "For one dataset, use fit.infer(data).log_prob(params)."
            )
        space, statistics = self.backend.reported.space, simulations.statistics_for(self.model)
        values, ok = (
            named_rows(simulations.parameters, space.layout),
            np.isfinite(statistics).all(1),
        )
        found = np.full(len(values), np.nan)
        if ok.any():
            observed = statistics[ok][:, self.screen.kept]
            found[ok] = self.backend.held_out_density(observed, values[ok])
        return pd.Series(found, simulations.parameters.index, name="log_prob")
