"""Fitting a `GPSurrogate`: a Latin hypercube, exploration, and a holdout."""

import numpy as np

from sbi_struct.core.errors import ModelError, Notice
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import child_seed, generator
from sbi_struct.core.threads import one_blas_thread
from sbi_struct.estimators.gp import departures
from sbi_struct.estimators.gp.acquisition import CANDIDATES, explore, round_sizes
from sbi_struct.estimators.gp.design import Design, latin_hypercube
from sbi_struct.estimators.gp.options import LEAST_POINTS, REPLICATES, GPOptions, Surrogates
from sbi_struct.estimators.gp.surrogate import Fitted, fit_surrogate
from sbi_struct.inference.estimator import Learned
from sbi_struct.inference.screening import Screen, screen
from sbi_struct.model.base import BaseModel
from sbi_struct.numerics.warp import Warp
from sbi_struct.simulation.run import check_budget
from sbi_struct.simulation.simulations import Budget, Simulations

_GIVEN_POINTS = 300
_EXPLORED_SHARE, _HOLDOUT_SHARE = 0.25, 0.15

_Started = tuple[Screen, Warp, Fitted, Design]  # a fit to all but the holdout, and the holdout


@one_blas_thread()  # small factorizations from several threads, which BLAS's own would hinder
def train_surrogate(
    options: GPOptions, model: BaseModel, simulations: Budget, seed: int, progress: bool
) -> Learned[Surrogates]:
    """Fit the processes to the given runs, or to a design that is simulated for them."""
    options.stated(model)  # refuses unknown names before anything is simulated
    if isinstance(simulations, Simulations):
        replicates = options.replicates or REPLICATES
        screened, warp, fitted, held_out = _from_simulations(options, model, simulations)
    else:
        points, replicates = options.budget(model, simulations)
        found = _from_design(options, model, points, replicates, seed, progress)
        screened, warp, fitted, held_out = found
    # The holdout is judged first and then joins the design, so no simulation is wasted.
    holdout, design = fitted.holdout(held_out, warp, screened.kept), fitted.design + held_out
    capacity = len(design.points) + options.added_points(model)
    fitted = fit_surrogate(design, warp, screened.kept, capacity, fitted.surrogate)
    tables = {
        "errors": fitted.errors(screened.labels, holdout),
        "design": design.table(model.space),
    }
    return Learned(screened, Surrogates(warp, fitted, replicates), tables)


def _screen(options: GPOptions, model: BaseModel, design: Design) -> Screen:
    z, noisy, stated = design.points[design.owner], not design.noiseless, options.stated(model)
    screened = screen(model, z, design.statistics, design.warnings, noisy, stated=stated)
    if (worked := np.sum(design.counts > 0)) < 4:
        raise ModelError(
            f"The simulator worked at only {worked} of {len(design.points)} design points. Raise "
            "points, or narrow the prior to where it works."
        )
    return screened


def _from_design(
    options: GPOptions, model: BaseModel, points: int, replicates: int, seed: int, progress: bool
) -> _Started:
    check_budget(model, points * replicates)
    space, rng = model.space, generator(seed, "gp")
    explored, held_out = int(_EXPLORED_SHARE * points), max(int(_HOLDOUT_SHARE * points), 2)
    capacity = points + options.added_points(model)
    sizes = round_sizes(explored, options.rounds)

    def simulated(z: np.ndarray, stage: str, index: int = 0) -> Design:
        stream = child_seed(seed, stage, index)
        return Design.simulated(model, z, replicates, stage, stream, progress)

    with progress_bar("Fitting the GPs", len(sizes) + 2, progress) as bar:
        design = simulated(latin_hypercube(space, points - explored - held_out, rng), "start")
        screened = _screen(options, model, design)
        kept, warp = screened.kept, departures.even_noise(design, screened)
        fitted = fit_surrogate(design, warp, kept, capacity)
        for index, size in enumerate(sizes):
            bar.update()
            candidates = space.draw(CANDIDATES, child_seed(seed, index), "candidates")
            chosen = explore(fitted.surrogate, candidates, design.points, size, replicates)
            design += simulated(chosen, "exploration", index)
            fitted = fit_surrogate(design, warp, kept, capacity, fitted.surrogate)
        bar.update()
        fresh = simulated(space.draw(held_out, seed, "holdout"), "holdout")
        screened = _screen(options, model, design + fresh)
        if not np.array_equal(screened.kept, kept):  # a statistic varies only at later points
            kept, warp = screened.kept, departures.even_noise(design + fresh, screened)
            fitted = fit_surrogate(design, warp, kept, capacity)
    return screened, warp, fitted, fresh


def _from_simulations(options: GPOptions, model: BaseModel, simulations: Simulations) -> _Started:
    z, statistics = simulations.arrays(model)
    design = Design.given(z, statistics, options.points or _GIVEN_POINTS)
    if len(design.points) < LEAST_POINTS:
        raise ValueError(
            f"GPSurrogate needs simulations at {LEAST_POINTS} or more distinct parameter values; "
            f"got {len(design.points)}."
        )
    warnings = list(simulations.warnings)
    if len(design.owner) < len(z):
        message = (
            f"GPSurrogate used the first {len(design.points):,} parameter values of the "
            f"{len(z):,} simulations, since a GP's cost grows with their cube. Raise points, "
            "or use NNE or NeuralMSM, which use them all."
        )
        warnings.append(Notice("gp-subset", message))
    screened = screen(
        model, z, statistics, warnings, not design.noiseless, stated=options.stated(model)
    )
    kept, capacity = screened.kept, len(design.points) + options.added_points(model)
    warp = departures.even_noise(design, screened)
    last = len(design.points) - max(int(_HOLDOUT_SHARE * len(design.points)), 2)
    early, late = design.split(last)
    return screened, warp, fit_surrogate(early, warp, kept, capacity), late
