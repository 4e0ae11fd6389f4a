"""The options of `SMM`, and its wiring."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.errors import Notice
from sbi_struct.core.options import check_choice, check_count, check_memory
from sbi_struct.estimators.smm.moments import SimulatedMoments
from sbi_struct.inference.estimator import BaseEstimator, Learned, MisfitOptions
from sbi_struct.inference.matching import smoothness
from sbi_struct.inference.matching.backend import MatchingBackend, require_enough_statistics
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.moment_map import check_enough, default_count
from sbi_struct.inference.matching.search import MOST_PILOTS, Search
from sbi_struct.inference.matching.weighting import (
    NAMED,
    Weighting,
    checked_weighting,
    weighting_name,
)
from sbi_struct.inference.noise import ignores_key, require_repeatable
from sbi_struct.inference.screening import Screen, screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.model.standard_normal import LIMIT
from sbi_struct.numerics.warp import Unwarped
from sbi_struct.simulation.run import simulate_prior
from sbi_struct.simulation.simulations import Budget, Simulations

_LEAST_PILOTS, _REPLICATES = 200, 50
_EXACT = Notice(
    "no-noise",
    "The simulator ignores its key, so its statistics are taken as the model's exact moments. If "
    "it has shocks, draw them from the key (or rng), or the standard errors leave out their noise.",
)


@record("Pilots")
class Pilots(NamedTuple):
    """The pilot simulations, and what they showed of the simulator."""

    positions: np.ndarray
    statistics: np.ndarray
    bounds: np.ndarray  # that the positions were measured from
    replicates: int
    covariance_simulations: int
    smooth: bool  # as in `SimulatedMoments`, like the next two
    noisy: bool
    kinked: bool
    details: str  # for the title


@record("SMM")
@dataclass(frozen=True, kw_only=True)
class SMM(MisfitOptions, BaseEstimator[Pilots]):
    """The simulated method of moments: point estimates, standard errors and a J test.

    It minimizes g'Wg, where g is the mean of the statistics over simulated datasets less their
    observed values, by bounded Levenberg-Marquardt from several starts. Standard errors are the
    sandwich's, with the simulation factor 1 + 1/`replicates`.

    `fit` simulates only a pilot sample of the prior, for starting points and checks. `infer` does
    the work, with shocks that its seed fixes.

    Args:
        weighting: "optimal" is iterated GMM: W is the inverse covariance of g at the last estimate,
            measured again until the estimate moves by under half a standard error, at most six
            times. Or "cue" (continuously updated), "diagonal" or "identity"; or the weights, as a
            labelled matrix, or a dict or Series for a diagonal one.
        replicates: Datasets averaged at each parameter value; by default 50, or for "cue" the
            default of `covariance_simulations`.
        starts: Starting points.
        derivatives: "automatic", or "secant" for statistics that move in jumps. By default `fit`
            finds out which.
        covariance_simulations: Datasets from which the statistics' covariance is measured; by
            default 500 (200 for a black box), or 20 for each statistic if more. Beside a given
            covariance the default is about 50, unless the simulations are much the noisier.
        robust: If the J test casts doubt on the model, the standard errors are by default those of
            the pseudo-true value (Hall and Inoue 2003). True also discounts the statistics that it
            cannot match, and False keeps the usual sandwich.

    The options `tolerance` and `untargeted` are those of `NNE`.

    Example:
        model = simulators.ar1(moments=2)
        data = model.simulate(jax.random.key(0), {"beta": 0.6})
        result = ss.SMM().fit(model).infer(data)
        print(result.summary(), result.diagnostics["j_test"])
    """

    gives_posterior = False

    weighting: Weighting = "optimal"
    replicates: int | None = None
    starts: int = 8
    derivatives: str | None = None
    covariance_simulations: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "weighting", checked_weighting(self.weighting, (*NAMED, "cue")))
        if self.robust and weighting_name(self.weighting) == "cue":
            raise ValueError(
                "Under misfit, weighting='cue' drifts to wherever the statistics are noisy. With "
                "robust=True, leave weighting out."
            )
        for name in ("replicates", "covariance_simulations"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("starts", self.starts)
        check_choice("derivatives", self.derivatives, (None, "automatic", "secant"))

    def learn(
        self, model: BaseModel, simulations: Budget, seed: int, progress: bool
    ) -> Learned[Pilots]:
        require_repeatable(model)
        space, noisy, stated = model.space, not ignores_key(model), self.stated(model)
        warnings: list[str] = [] if noisy else [_EXACT]
        if simulations is None:
            simulations = MOST_PILOTS if isinstance(model, Model) else 200 * space.dimension
        if not isinstance(simulations, Simulations):
            if simulations < _LEAST_PILOTS:
                message = (
                    f"simulations={simulations} was raised to {_LEAST_PILOTS}. For SMM it counts "
                    "only the pilot runs that give starting points; SMM(replicates=...) sets the "
                    "datasets at each parameter value."
                )
                warnings.append(Notice("pilots-raised", message))
            count = max(simulations, _LEAST_PILOTS)
            simulations = simulate_prior(model, count, seed, progress)
        z, statistics = simulations.arrays(model)
        warnings = simulations.warnings + warnings
        screened = screen(model, z, statistics, warnings, noisy, False, stated=stated)
        require_enough_statistics(model, screened)
        ok = np.flatnonzero(np.isfinite(statistics).all(1))[:MOST_PILOTS]
        coordinates, size = Coordinates(space, LIMIT), len(screened.kept)
        pilots = coordinates.of_z(z[ok])

        secant = self.derivatives == "secant"
        rough, kinked = (
            (None, False)
            if secant
            else smoothness.roughness(model, screened, coordinates, pilots, progress)
        )
        if rough and self.derivatives == "automatic":
            raise ValueError(f"derivatives='automatic' would mislead: {rough}. Leave it out.")
        smooth, cue = not (secant or rough), weighting_name(self.weighting) == "cue"
        usual = default_count(model, size)
        datasets = self.covariance_simulations or usual
        replicates = (self.replicates or (usual if cue else _REPLICATES)) if noisy else 1
        check_enough("covariance_simulations", datasets, size)
        if cue and noisy:
            check_enough("With weighting='cue', replicates", replicates, size)
        check_memory("replicates", max(replicates, datasets), 64 * size * (1 + 2 * space.dimension))

        details = f"{replicates} replicates" if noisy else "exact moments"
        details += "" if smooth else f", no derivatives{f': {rough}' if rough else ''}"
        found = pilots, statistics[ok][:, screened.kept], space.bounds, replicates, datasets
        return Learned(screened, Pilots(*found, smooth, noisy, kinked, details), {})

    def make_backend(self, model: BaseModel, screen: Screen, trained: Pilots) -> MatchingBackend:
        coordinates = Coordinates(model.space, LIMIT, bounds=trained.bounds)
        source = f"the simulation factor 1 + 1/{trained.replicates}" if trained.noisy else ""
        moments = SimulatedMoments(
            model, screen, coordinates, Unwarped(), source, trained.replicates,
            trained.covariance_simulations, trained.smooth, trained.noisy, trained.kinked,
            economical=self.covariance_simulations is None,
        )  # fmt: skip
        pilots = trained.positions, trained.statistics
        search = Search(moments, self.weighting, self.starts, *pilots, self.robust)
        unknown = None if trained.noisy else "The simulator ignores its key"
        return MatchingBackend(search, trained, "SMM", trained.details, unknown)

    def pilot_budget(self, model: BaseModel, most: int | None) -> int | None:
        return None if most is None else int(np.clip(most // 10, _LEAST_PILOTS, MOST_PILOTS))

    def simulates_later(self) -> str | None:
        return "MomentNetworks(check_simulations=0)"
