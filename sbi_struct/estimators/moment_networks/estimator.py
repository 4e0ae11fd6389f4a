"""The options of `MomentNetworks`, its wiring, and its fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import jit
from sbi_struct.core.options import check_between, check_choice, check_count
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.moment_networks import departures, method, nets
from sbi_struct.estimators.moment_networks.backend import (
    MomentNetworksBackend,
    MomentNetworksFit,
    Trained,
)
from sbi_struct.estimators.moment_networks.rough import RoughMoments
from sbi_struct.inference.estimator import BaseEstimator, Learned
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.moment_map import MomentMap, check_enough, default_count
from sbi_struct.inference.matching.search import MOST_PILOTS, Search
from sbi_struct.inference.matching.weighting import Weighting, checked_weighting, fixed_root
from sbi_struct.inference.net_options import NetOptions
from sbi_struct.inference.screening import Screen
from sbi_struct.inference.training_set import default_budget, training_set
from sbi_struct.model.base import BaseModel
from sbi_struct.networks.mlp import MLP
from sbi_struct.networks.training import Schedule
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.simulations import Budget

_Z_LIMIT = 4.5  # of the box that is searched; no simulation lies beyond
_MOST_HELD_OUT = 50_000


@record("MomentNetworks")
@dataclass(frozen=True, kw_only=True)
class MomentNetworks(NetOptions, BaseEstimator[Trained]):
    """Moment matching on nets from parameters to moments (Duarte and Fonseca 2026).

    `fit` trains nets g to predict the statistics from the parameters. `infer` minimizes
    (m - g)' W (m - g) on them for the data's statistics m, and so needs few simulations or none.

    Args:
        weighting: As for `SMM`, without "cue".
        folds: Cross-validation folds. One more net sees all of them, and gives the estimate.
        starts: Starting points for each net.
        check_simulations: Datasets simulated at the estimate, which correct the nets' level and
            give the statistics' covariance; by default as `SMM`'s `covariance_simulations`. With
            0, `infer` runs no simulation, and needs a `covariance`.
        rough: The moments have ripples in the parameters that are finer than nets can learn, as
            when the simulator solves on a grid. The nets' held-out error near the estimate then
            counts as noise, in the weights, the standard errors and the shrinking of bounds, and
            the estimate goes on by steps on the simulator if that contradicts the nets there.
        weight_decay: By default 500 over the number of simulations. Lower it if a simulation's
            noise is tiny beside the moments' spread over the prior.

    The options `hidden`, `steps`, `batch_size`, `learning_rate`, `validation` and `patience` are
    those of `NNE`, as are `tolerance` and `untargeted`. `robust` is that of `SMM`.

    Example:
        model = simulators.ar1(moments=2)
        fit = ss.MomentNetworks().fit(model, 10_000)
        print(fit.diagnostics["accuracy"])
        print(fit.infer(model.simulate(jax.random.key(0), {"beta": 0.6})))
    """

    gives_posterior = False
    fit_class = MomentNetworksFit

    weighting: Weighting = "optimal"
    folds: int = 5
    starts: int = 30
    check_simulations: int | None = None
    rough: bool = False
    weight_decay: float | None = None
    batch_size: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "weighting", checked_weighting(self.weighting))
        check_count("folds", self.folds, least=2)
        check_count("starts", self.starts)
        if self.check_simulations is not None:
            check_count("check_simulations", self.check_simulations, least=0)
        check_choice("rough", self.rough, (False, True))
        if self.weight_decay is not None and self.weight_decay != 0:
            check_between("weight_decay", self.weight_decay, 0, np.inf)

    def schedule(self, n: int) -> Schedule:
        """The decay has no floor: a mean over a whole prior needs all of a net's precision."""
        decay = 500 / n if self.weight_decay is None else self.weight_decay
        return replace(super().schedule(n), weight_decay=decay)

    def learn(
        self, model: BaseModel, simulations: Budget, seed: int, progress: bool
    ) -> Learned[Trained]:
        if simulations is None:  # a mean takes fewer to learn than a posterior
            simulations = default_budget(model) // 3
        sample = training_set(
            "MomentNetworks",
            model,
            simulations,
            seed,
            progress,
            posterior=False,
            stated=self.stated(model),
        )
        screen, noisy, size = sample.screen, sample.noisy, len(sample.screen.kept)
        fixed_root(self.weighting, screen)  # refuses bad weights before the training
        checks = self.check_simulations
        checks = default_count(model, size) if checks is None else checks
        if checks and noisy:
            check_enough("check_simulations, unless 0,", checks, size)

        # The pairs of normalized parameters and moments (A.7.1). The centre and unit standardize
        # the positions also in a box that refine has cut.
        coordinates = Coordinates(model.space, _Z_LIMIT)
        positions, middle = coordinates.of_z(sample.z[sample.ok]), coordinates.extent(1.0)
        centre, unit = middle.mean(0), np.ptp(middle, axis=0) / 2
        x = ((positions - centre) / unit).astype(np.float32)
        warp = departures.even_scale(x, sample.statistics, screen.conditions)
        m = warp(sample.statistics).astype(np.float32)

        # All the nets are trained together (A.7.3).
        rng, each = generator(seed, "moment networks"), range(self.folds + 1)
        fold = method.assign_folds(len(x), self.folds, rng)
        linear = nets.stacked([departures.linear_part(x[fold != k], m[fold != k]) for k in each])
        start = nets.stacked([MLP([x.shape[1], *self.hidden, size], rng) for _ in each])
        label = "Training the moment networks"
        weights, history = self.train(
            nets.loss, start, linear, (x, m, fold), rng, label, progress, stacked=True
        )
        trained = nets.MomentNet(weights, linear, *nets.stacked([(centre, unit) for _ in each]))

        # Each is judged on the fold that it left out (A.7.2).
        g = map_batches(partial(jit(nets.predictions), trained), [positions], 2048).swapaxes(0, 1)
        held_out = method.held_out(g, fold).astype(float)
        unwarp = warp.of_means(np.var(m - held_out, axis=0))
        columns = method.accuracy(unwarp.inverse(held_out), sample.statistics, fold)
        accuracy = pd.DataFrame(columns, screen.labels).rename_axis("statistic")

        errors = held_out[:_MOST_HELD_OUT], (m - held_out)[:_MOST_HELD_OUT]
        found = Trained(
            nets=trained,
            warp=warp,
            unwarp=unwarp,
            positions=positions[:MOST_PILOTS],
            statistics=sample.statistics[:MOST_PILOTS],
            bounds=model.space.bounds,
            feasible=departures.searched_region(coordinates.of_z(sample.z), sample.ok),
            check_simulations=checks if noisy else min(checks, 2),  # which only look for failures
            noisy=noisy,
            held_out=errors if self.rough else None,
        )
        return Learned(screen, found, {"accuracy": accuracy, "training": history})

    def simulates_later(self) -> str | None:
        return None if self.check_simulations == 0 else "check_simulations=0"

    def make_backend(
        self, model: BaseModel, screen: Screen, trained: Trained
    ) -> MomentNetworksBackend:
        coordinates = Coordinates(model.space, _Z_LIMIT, trained.feasible, trained.bounds)
        checks, shared = trained.check_simulations, (model, screen, coordinates, trained.warp)
        surrogate = nets.surrogate, trained.nets, checks
        moments: MomentMap
        if trained.held_out is not None:
            source = "the nets' held-out error near the estimate"
            moments = RoughMoments(*shared, source, *surrogate, trained.held_out)
        else:
            source = f"the nets' level corrected by {checks:,} simulations at the estimate"
            source = source if checks else "the nets' error as the folds show it"
            moments = nets.NetMoments(*shared, source, *surrogate)
        pilots = trained.positions, trained.statistics
        search = Search(moments, self.weighting, self.starts, *pilots, self.robust)
        return MomentNetworksBackend(search, trained)
