"""Point estimates on a fitted `GPSurrogate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.options import check_count
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.gp.backend import GPBackend, Refitted, for_each_dataset
from sbi_struct.estimators.gp.options import PointOptions
from sbi_struct.estimators.gp.surrogate import Surrogate, predictions
from sbi_struct.inference.backend import Backend, Batch, Narrowed
from sbi_struct.inference.matching.backend import PointBackend, answer_of, require_enough_statistics
from sbi_struct.inference.matching.compiled import CompiledMap
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.moment_map import Noise, Stage
from sbi_struct.inference.matching.search import PointAnswer, Search
from sbi_struct.inference.refine import narrowed
from sbi_struct.numerics.warp import Unwarped, Warp
from sbi_struct.results.answer import Answer

_Z_LIMIT = 3.0  # of the box that is searched; the GPs have no data beyond


def _surrogate(coordinates: Coordinates, gps: tuple[Surrogate, Warp], position: Array) -> Array:
    """Means on the statistics' own scale, so that the criterion is that of `SMM`."""
    (surrogate, warp), z = gps, coordinates.space.z_of(coordinates.value_of(position))
    noise = jnp.exp(surrogate.log_variances.mean(z))
    means = warp.of_means(noise).inverse(surrogate.means.mean(z))
    return jnp.where(surrogate.log_success(z) > np.log(0.5), means, np.nan)


@dataclass(eq=False)
class _GPMoments(CompiledMap):
    learned: Refitted
    gp_warp: Warp

    def _at(self, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        """On the GPs' scale: the means, one dataset's covariance, and the means' variances."""
        z = self.coordinates.space.z_of_rows(self.coordinates.values_of(positions))
        mean, variance, noise = predictions(self.learned.fitted.surrogate, z)
        covariance = self.learned.target.correlation * np.sqrt(noise[:, None] * noise[:, :, None])
        return mean, self.screen.sampled(covariance), variance

    def noise(
        self, positions: np.ndarray, seeds: Sequence[int], given: np.ndarray | None, stage: Stage
    ) -> list[Noise]:
        mean, covariance, variances = self._at(positions)
        units = self.gp_warp.slope(self.gp_warp.inverse(mean))
        given = covariance / units[:, None] / units[:, :, None] if given is None else given
        pairs = zip(given, variances / units**2, strict=True)
        return [Noise(sampling, sampling + np.diag(error)) for sampling, error in pairs]

    def resample(self, position: np.ndarray, count: int, seed: int) -> np.ndarray:
        mean, covariance, variance = (part[0] for part in self._at(position[None]))
        rng, total = generator(seed, "bootstrap"), covariance + np.diag(variance)
        return self.gp_warp.inverse(rng.multivariate_normal(mean, total, count))


class GPPointBackend(PointBackend):
    """SMM on the GPs' means, after the design points that each dataset calls for."""

    costly = True

    def __init__(self, gps: GPBackend, options: PointOptions) -> None:
        check_count("starts", options.starts)
        require_enough_statistics(gps.model, gps.screen)
        trained = gps.trained._replace(point=options)
        super().__init__(gps.model, gps.screen, trained, options.weighting)
        self._gps, self._starts = gps, options.starts
        self.datasets_at_once = gps.datasets_at_once
        self._coordinates = Coordinates(gps.model.space, _Z_LIMIT)

    @property
    def title(self) -> str:
        return f"SMM ({self.weighting_name} weights) on {self._gps.title}"

    def answers(self, batch: Batch) -> list[Answer]:
        return for_each_dataset(partial(self._answer, degrees=batch.degrees), batch)

    def _answer(
        self,
        observed: np.ndarray,
        seed: int,
        covariance: np.ndarray | None,
        progress: bool,
        degrees: float,
    ) -> Answer:
        learned, warp = self._gps.learn_near(observed, seed, covariance, progress), self._gps.warp
        gps = jax.tree.map(lambda array: np.asarray(array)[None], (learned.fitted.surrogate, warp))
        shared = self.model, self.screen, self._coordinates, Unwarped(), "the GPs' own variance"
        moments = _GPMoments(*shared, _surrogate, jax.device_put(gps), learned, warp)
        design, worked = learned.fitted.design, learned.fitted.design.counts > 0
        sums = design.sums(design.statistics[design.ok][:, self.screen.kept])[worked]
        pilots = self._coordinates.of_z(design.points[worked]), sums / design.counts[worked, None]
        search = Search(moments, self.weighting, self._starts, *pilots, self._gps.estimator.robust)
        (point,) = search.solve(Batch(observed[None], [seed], covariance, False, degrees))
        answer = answer_of(point)
        self._gps.assess(answer, learned)
        return answer

    def narrowed(self, answer: Answer, progress: bool) -> Narrowed:
        """To the GPs' own posterior, which the choice of design points has found."""
        if isinstance(answer, PointAnswer):
            moments = answer.point.search.moments
            assert isinstance(moments, _GPMoments)
            particles = moments.learned.tempered.particles
            answer = Answer.from_z(self.model.space, particles)
        return Narrowed(narrowed(self.model, answer, self.model), {}, [])

    def with_own_options(self, refitted: Backend) -> Backend:
        assert isinstance(refitted, GPBackend)
        return GPPointBackend(refitted, self.trained.point)
