"""The `GPSurrogate` estimator. `method.py` has the equations that it follows."""

from dataclasses import dataclass
from typing import Any

from sbi_struct.core.codec import record
from sbi_struct.estimators.gp.options import GPOptions
from sbi_struct.inference.estimator import Found
from sbi_struct.inference.fit import Fit
from sbi_struct.model.base import BaseModel
from sbi_struct.simulation.simulations import Budget


@record("GPSurrogate")
@dataclass(frozen=True, kw_only=True)
class GPSurrogate(GPOptions):
    """Estimate with a Gaussian process for each statistic, where simulations are costly.

    The processes learn the statistics' mean m(θ) and noise Σ(θ) from a few hundred chosen points,
    as in Scheidegger (2026). Chains sample prior(θ) N(statistics; m(θ), Σ(θ) + U(θ)), where U is
    the processes' own variance.

    `fit` simulates `points * replicates` datasets; a count given as `simulations` sets whichever
    of the two is left open. Each `infer` simulates `infer_points * replicates` more.

    Args:
        points: Design points in `fit`; by default 20 plus 20 for each parameter, at most 200.
        replicates: Datasets at each point, from which the noise is learned; by default 16.
        infer_points: Points that `infer` adds near the posterior; by default 24 plus 8 for each
            parameter. With 0, `infer` runs no simulation.
        rounds: Refits among which the actively chosen points are spread.
        chains: Markov chains.
        draws: Draws kept from each chain, after automatic thinning.

    The options `robust`, `tolerance` and `untargeted` are those of `NNE`.

    Example:
        result = ss.GPSurrogate().fit(model, simulations=600).infer(data)
    """

    def assemble(self, model: BaseModel, point: Any = None, **parts: Any) -> Fit:
        """`point` holds the options of `to_smm`, for a fit that it made."""
        from sbi_struct.estimators.gp.fit import GPFit  # imports GPJax
        from sbi_struct.estimators.gp.point import GPPointFit

        fit = GPFit(self, model, **parts)
        return fit if point is None else GPPointFit(fit, **point)

    def learn(self, model: BaseModel, simulations: Budget, seed: int, progress: bool) -> Found:
        from sbi_struct.estimators.gp.training import train_surrogate  # imports GPJax

        return train_surrogate(self, model, simulations, seed, progress)
