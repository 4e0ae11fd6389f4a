"""Simulating for the tests, training their critical values, and checking them."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import ModelError, Notice, quoted
from sbi_struct.core.seeds import child_seed, generator
from sbi_struct.core.threads import side_by_side
from sbi_struct.inference.confidence import critical_values, design, method
from sbi_struct.inference.confidence.axes import Axes
from sbi_struct.inference.confidence.critical_values import (
    CriticalValues,
    Marginals,
    centred,
    pairs_of,
)
from sbi_struct.inference.confidence.design import Design
from sbi_struct.inference.confidence.learned import Inversion, LearnedTests, Moments
from sbi_struct.inference.confidence.posterior_moments import Nodes, NormalPosterior, QuickDraws
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.networks.heads import fit_baseline, gaussian_loss, gaussian_outputs
from sbi_struct.networks.mlp import MLP
from sbi_struct.networks.scaling import fit_scaler
from sbi_struct.networks.training import Schedule, train
from sbi_struct.numerics.feasible import feasible_region
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.simulations import Simulations

LEAST_SIMULATIONS = 1000
_ENOUGH = 5000  # simulations for each parameter
_LATER = 0.45  # of the simulations, which go where the first ones were surprising
_NOISE = 0.05  # posterior sds
# Of the trials, in posterior sds: in the round that every test has, and in the strict test's own.
_SPREADS = np.array([[1.5, 1.0, 2.2, 3.0], [2.2, 3.0, 4.0, 5.0]])
_CHECKED, _LEVELS = 2000, (90, 95, 99)
_HIDDEN = (64, 64, 64)
_ROWS = 4096
_scored = jit(Marginals.__call__)


class Learned(NamedTuple):
    inversion: Inversion
    diagnostics: dict[str, pd.DataFrame]
    warnings: list[str]


def learn_tests(
    model: BaseModel,
    screen: Screen,
    draws: QuickDraws | None,
    simulations: int | Simulations,
    seed: int,
    progress: bool,
) -> Learned:
    """Learn critical values for a fit's `draws`. Without those, half the budget trains a net."""
    space, rng, own_net = model.space, generator(seed, "calibrated"), None
    if isinstance(simulations, Simulations):
        first, later = Design.given(model, screen, simulations, seed), 0
    else:
        # With one parameter T is standard normal by construction, so any surprise is chance.
        later = int(_LATER * simulations / (1 + (draws is None))) if space.dimension > 1 else 0
        z = design.widened_prior(space, simulations - later, seed)
        first = Design.simulated(model, screen, z, seed, progress)
    _require_enough(first.ok)
    axes, size = Axes.of(first.values, space.bounds), len(space.layout)
    feasible = feasible_region(centred(axes.positions(first.values)), first.ok)
    first, nodes = first.take(first.ok), Nodes.of(space.dimension, rng)
    if draws is None:
        half = (len(first.z) + later) // 2
        draws = own_net = _normal_posterior(first.take(slice(half)), rng, progress)
        first = first.take(slice(half, None))
    count = min(_CHECKED, len(first.z) // 10)
    checked, first = first.take(slice(count)), first.take(slice(count, None))

    moments = Moments(space, draws, axes, nodes)
    u, tau, pairs = _statistics(moments, axes, first, rng)
    marginals = Marginals.of(u, tau)
    scored = partial(map_batches, partial(_scored, marginals), batch_size=_ROWS)
    rows = u, scored([u, tau]), pairs
    if later:
        z = design.near_surprises(space, first.z, rows[1], later, rng)
        second = Design.simulated(model, screen, z, child_seed(seed, "surprises"), progress)
        u, tau, pairs = _statistics(moments, axes, second.take(second.ok), rng)
        rows = jax.tree.map(lambda *both: np.vstack(both), rows, (u, scored([u, tau]), pairs))
    nets, history = _critical_values(rows[0], rows[1], rows[2], rng, progress)

    tests = LearnedTests(axes, nodes, own_net, marginals, nets, _offsets(size, rng), feasible)
    inversion = Inversion(space, tests, moments)
    table = _coverage(inversion, checked)
    diagnostics = {"calibrated_training": history, "calibrated_coverage": table}
    warnings = first.warnings + _warnings(table, count, count + len(rows[0]))
    return Learned(inversion, diagnostics, warnings)


def _require_enough(ok: np.ndarray) -> None:
    if ok.sum() < LEAST_SIMULATIONS / 2:
        raise ModelError(
            f"Only {ok.sum():,} of {len(ok):,} simulations gave finite statistics, too few to "
            "learn critical values. Raise simulations, or narrow the prior to where they work."
        )


def _schedule(n: int, size: int) -> Schedule:
    """The pairs of that many parameters call for more steps than usual."""
    steps = max(Schedule.usual(n).steps, min(n * size**2 // 1200, 7000))
    return replace(Schedule.usual(n, steps=steps), patience=12)


def _critical_values(
    u: np.ndarray, T: np.ndarray, pairs: np.ndarray, rng: np.random.Generator, progress: bool
) -> tuple[CriticalValues, pd.DataFrame]:
    """The nets, and the losses of that for single parameters."""

    def trained(net: MLP, t: np.ndarray, rng: np.random.Generator, show: bool) -> Any:
        return train(
            critical_values.loss, net, None, (u, t), 0.05, _schedule(*u.shape), rng,
            label="Learning critical values", progress=show,
        )  # fmt: skip

    untrained = CriticalValues.untrained(u.shape[1], rng)
    jobs = [partial(trained, untrained.singles, T, rng, progress)]
    if untrained.pairs is not None:
        jobs.append(partial(trained, untrained.pairs, pairs, rng.spawn(1)[0], False))
    (singles, history), *others = side_by_side(jobs)
    return CriticalValues(singles, others[0][0] if others else None), history


def _normal_posterior(runs: Design, rng: np.random.Generator, progress: bool) -> NormalPosterior:
    scaler = fit_scaler(runs.observed)  # the fit's own may rest on a few hundred simulations
    x, z = scaler(runs.observed), runs.z.astype(np.float32)
    net = MLP([x.shape[1], *_HIDDEN, gaussian_outputs(z.shape[1])], rng)
    baseline = fit_baseline(x, z)
    net, _ = train(
        gaussian_loss, net, baseline, (x, z), 0.1, _schedule(*z.shape), rng,
        label="Training the test statistics", progress=progress,
    )  # fmt: skip
    return NormalPosterior(scaler, net, baseline)


def _statistics(
    moments: Moments, axes: Axes, runs: Design, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Each simulation's u, τ and pairs' statistics, with a little noise added.

    Where the data says nothing, or moves in steps, τ is almost fixed given θ. Without the noise,
    which the observed τ does not get, the nets' least error would then decide the test.
    """

    def some(u: np.ndarray, observed: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
        return _with_noise(u, *moments(observed), noise)

    u = axes.positions(runs.values)
    return map_batches(some, [u, runs.observed, rng.standard_normal(u.shape)], _ROWS, workers=1)


@jit
def _with_noise(u: Array, mean: Array, covariance: Array, noise: Array) -> tuple[Array, ...]:
    sd, (a, b) = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2)), pairs_of(u.shape[1])
    tau = (mean - u) / sd + _NOISE * noise
    pairs = method.pair_statistic(tau[:, a], tau[:, b], covariance[:, a, b] / (sd[:, a] * sd[:, b]))
    return tuple(part.astype(jnp.float32) for part in (u, method.shortened_tails(tau), pairs))


def _offsets(size: int, rng: np.random.Generator) -> np.ndarray:
    """The posterior's centre, and points spread evenly around it."""
    from scipy.stats import qmc  # slow to import

    if size == 1:
        return np.zeros((1, 1, 1))
    cube = qmc.Sobol(size, rng=rng).random(_SPREADS.size * (32 if size <= 5 else 64))
    normal = special.ndtri(cube.clip(0.01, 0.99)).reshape(*_SPREADS.shape, -1, size)
    normal[0, 0, 0] = 0
    return (normal * _SPREADS[..., None, None]).reshape(len(_SPREADS), -1, size)


def _coverage(inversion: Inversion, runs: Design) -> pd.DataFrame:
    """How often each set holds the truth, in simulations that played no part in the training."""
    u = inversion.tests.axes.positions(runs.values)
    posterior = inversion.moments(runs.observed)
    p = [inversion.p_values([j], u[:, [j]], posterior, False) for j in range(u.shape[1])]
    shares = {f"coverage_{n}": np.mean(np.array(p) > 1 - n / 100, 1) for n in _LEVELS}
    return pd.DataFrame(shares, pd.Index(inversion.space.layout.labels, name="parameter"))


def _warnings(table: pd.DataFrame, checked: int, count: int) -> list[str]:
    warnings, levels = list[str](), 1 - method.TOLERATED_MISSES * (1 - np.array(_LEVELS) / 100)
    low = special.bdtr(np.round(table.to_numpy() * checked), checked, levels) < 0.001 / table.size
    if low.any():
        message = (
            f"The calibrated sets of {quoted(table.index[low.any(1)])} cover too rarely in "
            f"{checked:,} fresh simulations: see diagnostics['calibrated_coverage']. Do not quote "
            "them. Calibrate with more simulations."
        )
        warnings.append(Notice("calibration-short", message))
    if count < (enough := _ENOUGH * len(table)):
        message = (
            f"The critical values rest on {count:,} simulations, where {len(table)} parameters "
            f"call for {enough:,}. The sets may cover too rarely in parts of the prior. Calibrate "
            "with more simulations, or look for such parts with ss.coverage_map."
        )
        warnings.append(Notice("calibration-short", message))
    return warnings
