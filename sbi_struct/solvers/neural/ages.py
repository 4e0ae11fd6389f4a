"""Nets for a finite horizon, trained by backward induction.

A policy is far from smooth in age: it turns sharply in the last periods, and jumps at retirement.
So each age has weights of its own. They start from those of the next age, whose policy and value
are then known, and a few Levenberg-Marquardt steps adjust them. No fixed point has to be found.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sbi_struct.core.progress import progress_bar
from sbi_struct.core.threads import one_blas_thread
from sbi_struct.solvers import points
from sbi_struct.solvers.neural import departures
from sbi_struct.solvers.neural.least_squares import LeastSquares
from sbi_struct.solvers.problems import Named

STEPS = 12  # at each age, by default
_ROUGH_STEPS, _ROUGH_POINTS = 3, 1000  # in the pass that only finds the states to train on
_HARD = 8  # times as many steps are allowed where the policy changes much
_SETTLED = 0.9  # two steps in a row that leave this much of the cost are the last
_DAMPING = 1e-3
_MUCH_WORSE = 4.0  # times the cost at the next age


class ByAge(NamedTuple):
    """A solution that holds `nets` whose weights have a first axis of ages."""

    nets: Any

    @property
    def scale(self) -> float:
        return self.nets.scale

    def at(self, index: Any) -> Any:
        return jax.tree.map(lambda weights: weights[index], self.nets)

    def controls(self, problem: Any, s: Named, p: Named) -> Named:
        return self.at(problem.horizon.index(s)).controls(problem, s, p)

    def value(self, problem: Any, s: Named, p: Named) -> Array:
        return self.at(problem.horizon.index(s)).value(problem, s, p)


def last_solved(problem: Any) -> int:
    """The index of the last age at which there is something to solve for."""
    return len(problem.horizon.ages) - 1 - (problem.equation == "Euler")


def at_age(problem: Any, at: np.ndarray, index: int) -> np.ndarray:
    """The points, moved to that age."""
    moved = at.copy()
    moved[:, problem.n_parameters] = 2 * index / (len(problem.horizon.ages) - 1) - 1
    return moved


def before_terminal(problem: Any, at: np.ndarray) -> np.ndarray:
    """The points, with any at an age that needs no solving moved to the one before."""
    last = at_age(problem, at, last_solved(problem))
    return np.minimum(at, last)


class _Fit(NamedTuple):
    cost: float  # the mean squared residual; infinite if it cannot be computed
    weights: np.ndarray
    damping: float


@dataclass
class Induction:
    """Passes backward through the ages.

    Args:
        anew: `anew(index of age, next age's nets)` trains new nets by gradient steps.
        simulated: The share of each age's points that come from simulated lives.
    """

    problem: Any
    least_squares: LeastSquares
    anew: Callable[[int, Any], Any]
    simulated: float
    within: points.Within
    rng: np.random.Generator

    def solved(self, nets: Any, steps: int, count: int, progress: bool) -> ByAge:
        """From untrained `nets`, or from an earlier solution for all ages.

        The states that lives pass through depend on the policy, so a rough pass comes first.
        """
        if not isinstance(nets, ByAge):
            last, count_of_ages = (
                self.anew(last_solved(self.problem), nets),
                len(self.problem.horizon.ages),
            )
            nets = ByAge(jax.tree.map(lambda weights: jnp.stack([weights] * count_of_ages), last))
            if self.simulated:
                rough = min(steps, _ROUGH_STEPS), min(count, _ROUGH_POINTS)
                nets = self._pass(nets, min(self.simulated, 0.5), *rough, progress)
        return self._pass(nets, self.simulated, steps, count, progress)

    def _pass(self, old: ByAge, simulated: float, steps: int, count: int, progress: bool) -> ByAge:
        points_at, last = self._points(old, simulated, count), last_solved(self.problem)
        start, rebuild = ravel_pytree(old.at(last))
        fit = _Fit(0.0, np.asarray(start), _DAMPING)
        found: list[np.ndarray] = []
        with one_blas_thread(), progress_bar("Solving each age", last + 1, progress) as bar:
            for index in range(last, -1, -1):
                at, later = points_at(index), fit
                weights, damping = later.weights, min(10 * later.damping, _DAMPING)
                if index < last and departures.starts_anew(self._cost(weights, weights, at)):
                    nets = self.anew(index, rebuild(jnp.asarray(weights)))
                    weights, damping = np.asarray(ravel_pytree(nets)[0]), _DAMPING
                fit = self._fitted(weights, damping, later, at, steps)
                found.insert(0, fit.weights)
                bar.update()
        found += found[-1:] * (len(self.problem.horizon.ages) - len(found))  # a terminal rule's age
        return ByAge(jax.vmap(rebuild)(jnp.asarray(np.stack(found))))

    def _points(self, nets: ByAge, simulated: float, count: int) -> Callable[[int], np.ndarray]:
        problem, rng, n = self.problem, self.rng, round(simulated * count)
        if n:
            born = points.newborn(problem, points.uniform(problem, 2 * n, rng, self.within), rng)
            lives = points.inside(points.walk(problem, nets, born, rng))

        def points_at(index: int) -> np.ndarray:
            at = departures.chebyshev_points(problem, count, rng, self.within)
            if n:
                at[:n] = lives[rng.permutation(len(lives))[:n], index]
            return at_age(problem, at, index)

        return points_at

    def _cost(self, weights: np.ndarray, later: np.ndarray, at: np.ndarray) -> float:
        cost = np.mean(self.least_squares.errors(weights, later, at) ** 2)
        return float(np.nan_to_num(cost, nan=np.inf, posinf=np.inf))

    def _fitted(
        self, weights: np.ndarray, damping: float, later: _Fit, at: np.ndarray, steps: int
    ) -> _Fit:
        """Steps until they gain little. Where the cost is far above the next age's, they go on."""
        cost, slow = self._cost(weights, later.weights, at), 0
        for done in range(1, _HARD * steps + 1):
            weights, damping, ratio = self.least_squares.step(weights, later.weights, damping, at)
            cost, slow = cost * ratio, slow + 1 if ratio > _SETTLED else 0
            as_usual = cost < _MUCH_WORSE * later.cost
            if ratio == 1 or slow >= (2 if as_usual else _HARD) or (as_usual and done >= steps):
                break
        return _Fit(cost, weights, damping)
