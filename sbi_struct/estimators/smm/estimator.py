"""The `SMM` estimator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.options import check_choice, check_count, check_memory
from sbi_struct.estimators.smm.moments import SimulatedMoments
from sbi_struct.inference.estimator import Estimator, Found
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.matching.at_estimate import check_enough, default_count
from sbi_struct.inference.matching.coordinates import Coordinates, saved_bounds
from sbi_struct.inference.matching.fit import MatchingFit, require_enough_statistics
from sbi_struct.inference.matching.search import MOST_PILOTS, Search
from sbi_struct.inference.matching.smoothness import roughness
from sbi_struct.inference.matching.weighting import NAMED, checked_weighting, weighting_name
from sbi_struct.inference.noise import ignores_key, require_repeatable
from sbi_struct.inference.screening import screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.model.standard_normal import LIMIT
from sbi_struct.simulation.run import simulate_prior
from sbi_struct.simulation.simulations import Simulations

_LEAST_PILOTS = 200
_EXACT = (
    "The simulator ignores its key, so its statistics are taken as the model's exact moments. If "
    "it has shocks, draw them from the key (or rng), or the standard errors leave out their noise."
)


@record("SMM")
@dataclass(frozen=True, kw_only=True)
class SMM(Estimator):
    """The simulated method of moments, by bounded Levenberg-Marquardt from several starts.

    `fit` simulates only a pilot sample of the prior, for starting points and checks. `infer` does
    the work, with shocks that its seed fixes.

    Args:
        weighting: "optimal" (two-step), "cue", "diagonal" or "identity"; or the weights, as a
            labelled matrix, or a dict or Series for a diagonal one.
        replicates: Datasets averaged at each parameter value; by default 50, or for "cue" the
            default of `covariance_simulations`.
        starts: Starting points.
        derivatives: "automatic", or "secant" for statistics that move in jumps. By default `fit`
            finds out which.
        covariance_simulations: Datasets from which the statistics' covariance is measured; by
            default 500 (200 for a black box), or 20 for each statistic if more.
    """

    weighting: Any = "optimal"
    replicates: int | None = None
    starts: int = 8
    derivatives: str | None = None
    covariance_simulations: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "weighting", checked_weighting(self.weighting, (*NAMED, "cue")))
        for name in ("replicates", "covariance_simulations"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("starts", self.starts)
        check_choice("derivatives", self.derivatives, (None, "automatic", "secant"))

    def learn(
        self, model: BaseModel, simulations: int | Simulations | None, seed: int, progress: bool
    ) -> Found:
        require_repeatable(model)
        space, noisy = model.space, not ignores_key(model)
        warnings = [] if noisy else [_EXACT]
        if simulations is None:
            simulations = MOST_PILOTS if isinstance(model, Model) else 200 * space.dimension
        if not isinstance(simulations, Simulations):
            if simulations < _LEAST_PILOTS:
                warnings.append(
                    f"simulations={simulations} was raised to {_LEAST_PILOTS}. For SMM it counts "
                    "only the pilot runs that give starting points; SMM(replicates=...) sets the "
                    "datasets at each parameter value."
                )
            count = max(simulations, _LEAST_PILOTS)
            simulations = simulate_prior(model, count, seed, progress)
        z, statistics = simulations.arrays(model)
        screened = screen(model, z, statistics, simulations.warnings + warnings, noisy, False)
        require_enough_statistics(model, screened)
        ok = np.flatnonzero(np.isfinite(statistics).all(1))[:MOST_PILOTS]
        coordinates, size = Coordinates(space, LIMIT), len(screened.kept)
        pilots = coordinates.of_z(z[ok])

        rough = (
            None
            if self.derivatives == "secant"
            else roughness(model, screened, coordinates, pilots)
        )
        if rough and self.derivatives == "automatic":
            raise ValueError(f"derivatives='automatic' would mislead: {rough}. Leave it out.")
        smooth = self.derivatives != "secant" and not rough
        cue = weighting_name(self.weighting) == "cue"
        fresh = self.covariance_simulations or default_count(model, size)
        replicates = (
            (self.replicates or (default_count(model, size) if cue else 50)) if noisy else 1
        )
        check_enough("covariance_simulations", fresh, size)
        if cue and noisy:
            check_enough("With weighting='cue', replicates", replicates, size)
        check_memory("replicates", max(replicates, fresh), 64 * size * (1 + 2 * space.dimension))

        details = f"{replicates} replicates" if noisy else "exact moments"
        details += "" if smooth else f", no derivatives{f': {rough}' if rough else ''}"
        return {
            "screen": screened,
            "pilots": (pilots, statistics[ok][:, screened.kept]),
            "map": {"replicates": replicates, "fresh": fresh, "smooth": smooth, "noisy": noisy},
            "details": details,
            "bounds": space.bounds,
        }, {}

    def assemble(self, model: BaseModel, **parts: Any) -> Fit:
        screened, space = parts["screen"], model.space
        coordinates = Coordinates(space, LIMIT, bounds=saved_bounds(space, parts))
        moments = SimulatedMoments(model, screened, coordinates, **parts["map"])
        positions, statistics = parts["pilots"]
        search = Search(moments, screened, positions, statistics, self.weighting, self.starts)
        unknown = None if parts["map"]["noisy"] else "The simulator ignores its key"
        return MatchingFit(self, model, search, "SMM", parts["details"], unknown)

    def simulates_later(self) -> str | None:
        return "MomentNetworks(check_simulations=0)"
