"""Point estimates on a fitted `GPSurrogate`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.options import check_count
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.gp.fit import GPFit, InTurn, Learned
from sbi_struct.estimators.gp.surrogate import Surrogate, predictions
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.matching.compiled import CompiledMap
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.fit import point_answers, require_enough_statistics
from sbi_struct.inference.matching.moment_map import Noise
from sbi_struct.inference.matching.search import Search
from sbi_struct.inference.matching.weighting import fixed_whitener, weighting_name
from sbi_struct.numerics.warp import Unwarped, Warp
from sbi_struct.results.answer import Answer

_REACH = 3.0  # scores; the GPs have no data beyond


def _surrogate(coordinates: Coordinates, member: tuple[Surrogate, Warp], position: Array) -> Array:
    """Means on the statistics' own scale, so that the criterion is that of `SMM`."""
    (surrogate, warp), z = member, coordinates.space.z_of(coordinates.value_of(position))
    noise = jnp.exp(surrogate.log_variances.mean(z))
    means = warp.of_means(noise).inverse(surrogate.means.mean(z))
    return jnp.where(surrogate.log_success(z) > np.log(0.5), means, np.nan)


class _GPMap(CompiledMap):
    error_source = "the GPs' own variance"
    warp = Unwarped()

    def __init__(self, fit: GPFit, learned: Learned, coordinates: Coordinates, starts: int) -> None:
        member = learned.fitted.surrogate, fit.warp
        members = jax.tree.map(lambda array: np.asarray(array)[None], member)
        super().__init__(coordinates, _surrogate, jax.device_put(members), starts)
        self._learned, self.screen, self._gp_warp = learned, fit.screen, fit.warp

    def _at(self, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        """On the GPs' scale: the means, their variances, and one dataset's covariance."""
        z = self.coordinates.space.z_of_rows(self.coordinates.values_of(positions))
        mean, variance, noise = predictions(self._learned.fitted.surrogate, z)
        root = np.sqrt(noise)
        return mean, variance, self._learned.target.correlation * root[:, None] * root[:, :, None]

    def noise(
        self, positions: np.ndarray, seeds: Sequence[int], given: np.ndarray | None, rough: bool
    ) -> list[Noise]:
        mean, variances, modelled = self._at(positions)
        slopes = self._gp_warp.slope(self._gp_warp.inverse(mean))
        if given is None:
            given = self.screen.sampled(modelled) / slopes[:, None] / slopes[:, :, None]
        pairs = zip(given, variances / slopes**2, strict=True)
        return [Noise(sampling, np.diag(error), 0 * error, []) for sampling, error in pairs]

    def resample(self, position: np.ndarray, count: int, seed: int) -> np.ndarray:
        mean, variance, modelled = (part[0] for part in self._at(position[None]))
        total, rng = (
            self.screen.sampled(modelled) + np.diag(variance),
            generator(seed, "bootstrap"),
        )
        return self._gp_warp.inverse(rng.multivariate_normal(mean, total, count))


class GPPointFit(InTurn):
    def __init__(self, fit: GPFit, weighting: Any, starts: int) -> None:
        check_count("starts", starts)
        require_enough_statistics(fit.model, fit.screen)
        super().__init__(fit.estimator, fit.model, fit.screen)
        self._fit, self._weighting, self._starts = fit, weighting, starts
        fixed_whitener(self._weighting, fit.screen)  # refuses bad weights
        self._coordinates = Coordinates(fit.model.space, _REACH)

    @property
    def method(self) -> str:
        return f"SMM ({weighting_name(self._weighting)} weights) on {self._fit.method}"

    @property
    def spare_moments(self) -> int:
        return super().spare_moments * (weighting_name(self._weighting) == "optimal")

    def answer(
        self, observed: np.ndarray, seed: int, covariance: np.ndarray | None, progress: bool
    ) -> Answer:
        learned = self._fit.learn_near(observed, seed, covariance, progress)
        design, coordinates = learned.fitted.design, self._coordinates
        worked = design.counts > 0
        sums = design.sums(design.statistics[design.ok][:, self.screen.kept])
        search = Search(
            _GPMap(self._fit, learned, coordinates, self._starts),
            self.screen,
            coordinates.of_z(design.points[worked]),
            sums[worked] / design.counts[worked, None],
            self._weighting,
            self._starts,
        )
        (answer,) = point_answers(search, observed[None], [seed], covariance, False)
        self._fit.assess(answer, learned)
        return answer

    def refine(self, *data: Any, **options: Any) -> Fit:
        """The same on a GP that has been refined."""
        refined: Any = self._fit.refine(*data, **options)
        return refined.to_smm(weighting=self._weighting, starts=self._starts)
