"""The `MomentNetworks` estimator and its fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import jit, simulator_jit
from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_count
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.moment_networks import nets
from sbi_struct.inference.estimator import Found
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.matching.at_estimate import check_enough, default_count
from sbi_struct.inference.matching.coordinates import Coordinates, saved_bounds
from sbi_struct.inference.matching.fit import MatchingFit
from sbi_struct.inference.matching.search import MOST_PILOTS, Search
from sbi_struct.inference.matching.weighting import checked_weighting, fixed_whitener
from sbi_struct.inference.matching.workable import workable
from sbi_struct.inference.neural import NeuralEstimator, default_budget
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.data import require_names
from sbi_struct.model.flags import flag
from sbi_struct.networks.heads import fit_baseline
from sbi_struct.networks.mlp import MLP
from sbi_struct.numerics.warp import Warp, fit_warp, off_trend
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.simulations import Simulations

_REACH = 4.5  # scores; no simulation lies beyond
_WARP_ROWS = 4096
_OUTSIDE = (
    "The moment networks were called outside the prior that they were trained on, where they may "
    "be wrong. Widen the prior and fit again."
)


@record("MomentNetworks")
@dataclass(frozen=True, kw_only=True)
class MomentNetworks(NeuralEstimator):
    """Moment matching on nets from parameters to moments (Duarte and Fonseca 2026).

    Args:
        weighting: As for `SMM`, without "cue".
        folds: Cross-validation folds. One more net sees all of them, and gives the estimate.
        starts: Starting points for each net.
        check_simulations: Fresh datasets at the estimate, which correct the nets' level and give
            the statistics' covariance; by default as `SMM`'s `covariance_simulations`. With 0,
            `infer` runs no simulation, and needs a `covariance`.

    The options `hidden`, `steps`, `batch_size`, `learning_rate`, `validation` and `patience` are
    those of `NNE`.
    """

    weighting: Any = "optimal"
    folds: int = 5
    starts: int = 30
    check_simulations: int | None = None
    batch_size: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "weighting", checked_weighting(self.weighting))
        check_count("folds", self.folds, least=2)
        check_count("starts", self.starts)
        if self.check_simulations is not None:
            check_count("check_simulations", self.check_simulations, least=0)

    def learn(
        self, model: BaseModel, simulations: int | Simulations | None, seed: int, progress: bool
    ) -> Found:
        if simulations is None:  # a mean takes fewer to learn than a posterior
            simulations = default_budget(model) // 3
        sample = self.training_set(model, simulations, seed, progress, posterior=False)
        screen, noisy = sample.screen, sample.noisy
        fixed_whitener(self.weighting, screen)  # refuses bad weights before the training
        size, fresh = len(screen.kept), self.check_simulations
        fresh = default_count(model, size) if fresh is None else fresh
        if fresh and noisy:
            check_enough("check_simulations, unless 0,", fresh, size)

        coordinates = Coordinates(model.space, _REACH)
        positions = coordinates.of_z(sample.z[sample.ok])
        x = ((positions - _centre(coordinates)) / _unit(coordinates)).astype(np.float32)
        rows = np.union1d(range(min(len(x), _WARP_ROWS)), _extremes(sample.statistics))
        warp = fit_warp(sample.statistics[rows], off_trend(x[rows]), screen.conditions)
        y = warp(sample.statistics).astype(np.float32)
        rng, count = generator(seed, "moment networks"), self.folds + 1
        fold = 1 + rng.permutation(len(x)) % self.folds
        baselines = nets.stacked([fit_baseline(x[fold != k], y[fold != k]) for k in range(count)])
        start = nets.stacked([MLP([x.shape[1], *self.hidden, size], rng) for _ in range(count)])
        label = "Training the moment networks"
        trained, history = self.train(
            nets.folds_loss, start, baselines, (x, y, fold), rng, label, progress, stacked=True
        )
        frames = nets.stacked([(_centre(coordinates), _unit(coordinates))] * count)
        members = nets.MomentNet(trained, baselines, *frames)
        predicted = map_batches(partial(jit(nets.predictions), members), [positions], 2048)
        held_out = predicted[np.arange(len(x)), fold].astype(float)
        unwarp = warp.of_means(np.var(y - held_out, axis=0))
        accuracy = _accuracy(sample.statistics, unwarp.inverse(held_out), fold, screen.labels)

        return {
            "screen": screen,
            "members": members,
            "warps": (warp, unwarp),
            "pilots": (positions[:MOST_PILOTS], sample.statistics[:MOST_PILOTS]),
            "fresh": fresh if noisy else 2 * (fresh > 0),
            "noisy": noisy,
            "bounds": model.space.bounds,
            "workable": workable(coordinates.of_z(sample.z), sample.ok),
        }, {"accuracy": accuracy, "training": history}

    def simulates_later(self) -> str | None:
        return None if self.check_simulations == 0 else "check_simulations=0"

    def assemble(self, model: BaseModel, **parts: Any) -> Fit:
        screen, members, fresh = parts["screen"], parts["members"], parts["fresh"]
        (warp, unwarp), (positions, statistics) = parts["warps"], parts["pilots"]
        bounds = saved_bounds(model.space, parts)
        coordinates = Coordinates(model.space, _REACH, parts.get("workable"), bounds)
        moments = nets.NetMoments(model, screen, coordinates, members, warp, self.starts, fresh)
        search = Search(moments, screen, positions, statistics, self.weighting, self.starts)
        unknown = None if fresh else "check_simulations is 0"
        unknown = unknown if parts["noisy"] else "The simulator ignores its key"
        details = f"{self.folds} folds"
        fit = MomentNetworksFit(self, model, search, "MomentNetworks", details, unknown)
        whole = jax.tree.map(lambda array: np.asarray(array)[0], members)
        fit._map = simulator_jit(partial(_expected, screen, coordinates, whole, unwarp))
        return fit


class MomentNetworksFit(MatchingFit):
    _map: Callable[[list[Any]], tuple[Array, Array]]

    def moments(self, params: Mapping[str, Any]) -> dict[str, Array]:
        """The expected statistics at one parameter value, named as `summarize` names them.

        JAX can compile, batch and differentiate this function. A statistic that was dropped as
        redundant is NaN.
        """
        shapes = self.model.space.layout.shapes
        require_names(shapes, list(params.keys()), "params has no entry")
        parts = [jnp.asarray(params[name], float) for name in shapes]
        for (name, shape), part in zip(shapes.items(), parts, strict=True):
            if part.shape != shape:
                raise DataError(
                    f"'{name}' has shape {part.shape}; give {shape}. For many parameter values at "
                    "once, use jax.vmap(fit.moments)."
                )
        statistics, outside = self._map(parts)
        flag(_OUTSIDE, outside)
        return self.screen.layout.split(statistics)


def _expected(
    screen: Screen, coordinates: Coordinates, net: nets.MomentNet, unwarp: Warp, parts: list[Array]
) -> tuple[Array, Array]:
    position = coordinates.position_of(jnp.concatenate([part.ravel() for part in parts]))
    margin = 1e-3 * (coordinates.high - coordinates.low)
    inside = (position >= coordinates.low - margin) & (position <= coordinates.high + margin)
    others = jnp.array([screen.constants.get(j, np.nan) for j in range(len(screen.layout))])
    return others.at[screen.kept].set(unwarp.inverse(net(position).astype(float))), ~inside.all()


def _centre(coordinates: Coordinates) -> np.ndarray:
    return coordinates.extent(1.0).mean(0)


def _unit(coordinates: Coordinates) -> np.ndarray:
    """With `_centre`, standardizes the positions also in a box that refine has cut."""
    return np.ptp(coordinates.extent(1.0), axis=0) / 2


def _extremes(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x.argmin(0), x.argmax(0)])


def _accuracy(
    actual: np.ndarray, predicted: np.ndarray, fold: np.ndarray, labels: list[str]
) -> pd.DataFrame:
    """Each simulation against the net that never saw it. Its own noise counts as error."""
    squares = (actual - predicted) ** 2
    by_fold = [squares[fold == k].mean(0) for k in np.unique(fold)]
    columns = {
        "r_squared": 1 - squares.mean(0) / actual.var(0),
        "worst_fold": 1 - np.max(by_fold, axis=0) / actual.var(0),
        "rmse": np.sqrt(squares.mean(0)),
    }
    return pd.DataFrame(columns, labels).rename_axis("statistic")
