"""The `GPSurrogate` estimator. `method.py` has the equations that it follows."""

from dataclasses import dataclass, replace

from sbi_struct.core.codec import record
from sbi_struct.estimators.gp.options import GPOptions, PointOptions, Surrogates
from sbi_struct.inference.backend import Backend
from sbi_struct.inference.estimator import BaseEstimator, Learned
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.matching.weighting import Weighting, checked_weighting
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.simulation.simulations import Budget


class GPFit(Fit):
    """The fit of `GPSurrogate`, which can also give point estimates."""

    estimator: "GPSurrogate"

    def to_smm(self, *, weighting: Weighting = "optimal", starts: int = 8) -> Fit:
        """A fit that minimizes the SMM criterion on these GPs, for point estimates.

        Its `infer` adds the same design points, and its bootstrap runs on the GPs alone. The
        options are those of `SMM`, without "cue".
        """
        point = PointOptions(checked_weighting(weighting), starts)
        trained = self.backend.trained._replace(point=point)
        backend = self.estimator.make_backend(self.model, self.screen, trained)
        origin = replace(self.origin, study_name=None)
        return replace(self, backend=backend, origin=origin).with_calibration(self.calibration)


@record("GPSurrogate")
@dataclass(frozen=True, kw_only=True)
class GPSurrogate(GPOptions, BaseEstimator[Surrogates]):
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

    fit_class = GPFit

    def make_backend(self, model: BaseModel, screen: Screen, trained: Surrogates) -> Backend:
        from sbi_struct.estimators.gp.backend import GPBackend  # imports GPJax
        from sbi_struct.estimators.gp.point import GPPointBackend

        gps = GPBackend(self, model, screen, trained)
        return gps if trained.point is None else GPPointBackend(gps, trained.point)

    def shared_budget(self, fit: Fit, progress: bool) -> Budget:
        """A design is chosen for the statistics in use, so each fit has its own."""
        if fit.model.simulate is None:
            return super().shared_budget(fit, progress)
        return fit.screen.simulations if fit.origin.spent.given else fit.origin.spent.count

    def learn(
        self, model: BaseModel, simulations: Budget, seed: int, progress: bool
    ) -> Learned[Surrogates]:
        from sbi_struct.estimators.gp.training import train_surrogate  # imports GPJax

        return train_surrogate(self, model, simulations, seed, progress)
