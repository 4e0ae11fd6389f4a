"""Point estimates on a fitted `GPSurrogate`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.estimators.fit import Fit
from sbi_struct.estimators.gp.fit import GPFit, InTurn, Learned
from sbi_struct.estimators.gp.surrogate import Surrogate, predictions
from sbi_struct.estimators.matching.compiled import CompiledMap
from sbi_struct.estimators.matching.coordinates import Coordinates
from sbi_struct.estimators.matching.fit import point_answers, require_enough_statistics
from sbi_struct.estimators.matching.moment_map import Noise
from sbi_struct.estimators.matching.search import Search
from sbi_struct.estimators.matching.weighting import fixed_whitener, weighting_name
from sbi_struct.model.options import check_count
from sbi_struct.model.seeds import generator
from sbi_struct.networks.warp import Unwarped, Warp
from sbi_struct.results.answer import Answer

_REACH = 3.0  # scores; the GPs have no data beyond


def _surrogate(coordinates: Coordinates, member: tuple[Surrogate, Warp], position: Array) -> Array:
    """Means on the statistics' own scale, so that the criterion is that of `SMM`."""
    (surrogate, warp), score = member, coordinates.space.score_of(coordinates.value_of(position))
    noise = jnp.exp(surrogate.log_variances.mean(score))
    means = warp.of_means(noise).inverse(surrogate.means.mean(score))
    return jnp.where(surrogate.log_success(score) > np.log(0.5), means, np.nan)


class _GPMap(CompiledMap):
    error_source = "the GPs' own variance"
    warp = Unwarped()

    def __init__(self, fit: GPFit, learned: Learned, coordinates: Coordinates, starts: int) -> None:
        member = learned.fitted.surrogate, fit._warp
        members = jax.tree.map(lambda array: np.asarray(array)[None], member)
        super().__init__(coordinates, _surrogate, jax.device_put(members), starts)
        self._learned, self._screen, self._warp = learned, fit._screen, fit._warp

    def _at(self, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        """On the GPs' scale: the means, their variances, and one dataset's covariance."""
        scores = self.coordinates.space.scores_of(self.coordinates.values_of(positions))
        mean, variance, noise = predictions(self._learned.fitted.surrogate, scores)
        root = np.sqrt(noise)
        return mean, variance, self._learned.target.correlation * root[:, None] * root[:, :, None]

    def noise(
        self, positions: np.ndarray, seeds: Sequence[int], given: np.ndarray | None, rough: bool
    ) -> list[Noise]:
        mean, variances, modelled = self._at(positions)
        slopes = self._warp.slope(self._warp.inverse(mean))
        if given is None:
            given = self._screen.sampled(modelled) / slopes[:, None] / slopes[:, :, None]
        pairs = zip(given, variances / slopes**2, strict=True)
        return [Noise(sampling, np.diag(error), 0 * error, []) for sampling, error in pairs]

    def resample(self, position: np.ndarray, count: int, seed: int) -> np.ndarray:
        mean, variance, modelled = (part[0] for part in self._at(position[None]))
        total, rng = (
            self._screen.sampled(modelled) + np.diag(variance),
            generator(seed, "bootstrap"),
        )
        return self._warp.inverse(rng.multivariate_normal(mean, total, count))


class GPPointFit(InTurn):
    def __init__(self, fit: GPFit, weighting: Any, starts: int) -> None:
        check_count("starts", starts)
        require_enough_statistics(fit.model, fit._screen)
        super().__init__(fit.estimator, fit.model, fit._screen)
        self._fit, self._weighting, self._starts = fit, weighting, starts
        fixed_whitener(self._weighting, fit._screen)  # refuses bad weights
        self._coordinates = Coordinates(fit.model._space, _REACH)

    @property
    def _method(self) -> str:
        return f"SMM ({weighting_name(self._weighting)} weights) on {self._fit._method}"

    @property
    def _spare_moments(self) -> int:
        return super()._spare_moments * (weighting_name(self._weighting) == "optimal")

    def _answer(
        self, observed: np.ndarray, seed: int, covariance: np.ndarray | None, progress: bool
    ) -> Answer:
        learned = self._fit._learn(observed, seed, covariance, progress)
        design, coordinates = learned.fitted.design, self._coordinates
        worked = design.counts > 0
        sums = design.sums(design.statistics[design.ok][:, self._screen.kept])
        search = Search(
            _GPMap(self._fit, learned, coordinates, self._starts),
            self._screen,
            coordinates.of_scores(design.points[worked]),
            sums[worked] / design.counts[worked, None],
            self._weighting,
            self._starts,
        )
        (answer,) = point_answers(search, observed[None], [seed], covariance, False)
        self._fit._assess(answer, learned)
        return answer

    def refine(self, *data: Any, **options: Any) -> Fit:
        """The same on a GP that has been refined."""
        refined: Any = self._fit.refine(*data, **options)
        return refined.to_smm(weighting=self._weighting, starts=self._starts)
