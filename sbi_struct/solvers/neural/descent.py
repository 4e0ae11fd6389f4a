"""The two stages that train a solution's nets: stochastic gradients, then Levenberg-Marquardt."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.threads import one_blas_thread
from sbi_struct.numerics import least_squares
from sbi_struct.solvers import points
from sbi_struct.solvers.neural.nets import PolicyNet
from sbi_struct.solvers.problems.expectations import MonteCarlo, Quadrature, Rule, best_draws
from sbi_struct.solvers.problems.problem import Problem

_POOL = 20_480
_AGENTS = 1024
_WARM_UP = 0.1  # of training, before the policy is good enough to simulate from
_PILOT_STATES, _PILOT_DRAWS = 2048, 32
_PILOTS = (0.0, 0.1, 0.4)  # the best number of draws grows as the errors shrink
_WINDOW, _LITTLE_GAIN = 30, 0.9  # the finish stops when that many steps leave this much cost
_CHUNK = 250  # points whose Jacobians stay in the cache


@dataclass(frozen=True)
class _Loss:
    problem: Problem
    rule: Rule

    def __call__(self, nets: PolicyNet, context: Any, rows: Array, keys: Array) -> Array:
        pool, target, warm = context
        return jax.vmap(partial(nets.loss, self.problem, target, self.rule, warm))(
            pool[rows], keys
        ).mean()


@partial(jit, static=2)
def _samples(problem: Problem, rule: Rule, nets: PolicyNet, at: Array, keys: Array) -> Array:
    return jax.vmap(partial(nets.samples, problem, nets, rule), out_axes=1)(at, keys)


def samples(
    problem: Problem, rule: Rule, nets: PolicyNet, at: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """[row of shocks, point, equation]."""
    return np.asarray(_samples(problem, rule, nets, at, _keys(len(at), rng)))


def _keys(n: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(0, 2**32, (n, 2), np.uint32)


@dataclass
class Supply:
    """Supplies each round of training with points, keys for its shocks, and the target nets."""

    problem: Problem
    rule: Rule
    choose_draws: bool
    budget: int  # evaluations in each step: points times rows of shocks
    simulated: float
    rng: np.random.Generator
    within: np.ndarray | None = None  # of the parameters, for nets that have been trained before

    def __post_init__(self) -> None:
        self.agents = points.centred(self.problem, self._uniform(_AGENTS))

    def _uniform(self, n: int) -> np.ndarray:
        return points.uniform(self.problem, n, self.rng, self.within)

    def __call__(self, nets: PolicyNet, done: float, steps: int) -> tuple[Any, Any, Any]:
        pool, warm = self._uniform(_POOL), done >= _WARM_UP or self.within is not None
        if self.simulated == 1 or (self.simulated and warm):
            paths = points.inside(points.walk(self.problem, nets, self.agents, self.rng))
            self.agents, count = paths[:, -1].copy(), round(self.simulated * _POOL)
            # Some agents get new parameters, keeping their place in the region, so all get seen.
            fresh = self.rng.random(_AGENTS) < 0.25
            self.agents[fresh, : len(self.problem.parameter_layout)] = pool[-_AGENTS:][
                fresh, : len(self.problem.parameter_layout)
            ]
            pool[:count] = self.rng.permutation(paths.reshape(-1, paths.shape[-1]))[:count]
        if isinstance(self.rule, MonteCarlo) and self.choose_draws and done in _PILOTS:
            pilot = replace(self.rule, draws=_PILOT_DRAWS)
            values = samples(
                self.problem, pilot, nets, self.rng.choice(pool, _PILOT_STATES), self.rng
            )
            self.rule = replace(pilot, draws=best_draws(np.nan_to_num(pilot.independent(values))))
        size = steps * max(self.budget // len(self.rule), 1)
        data = self.rng.integers(0, _POOL, size), _keys(size, self.rng)
        return _Loss(self.problem, self.rule), (pool, nets, np.bool(warm)), data


def finish(
    problem: Problem, rule: Quadrature, nets: PolicyNet, at: np.ndarray, steps: int, progress: bool
) -> PolicyNet:
    """Least squares on the residuals at fixed points. Each step's target is its starting nets."""
    start, rebuild = ravel_pytree(nets)

    def at_point(weights: Array, target: Array, point: Array) -> Array:
        return rebuild(weights).residuals(problem, rebuild(target), rule, point)

    def over_points(function: Any) -> Any:
        compiled = jit(jax.vmap(function, (None, None, 0)))

        def evaluate(target: np.ndarray, weights: np.ndarray) -> np.ndarray:
            stacked = in_blocks(partial(compiled, weights, target), min(_CHUNK, len(at)), at)
            return stacked.reshape(-1, *stacked.shape[2:]).astype(float)

        return evaluate

    residuals, jacobian = over_points(at_point), over_points(jax.jacrev(at_point))
    weights, damping, ratios = np.asarray(start), 1e-3, []
    with one_blas_thread(), progress_bar("Finishing the policy net", steps, progress) as bar:
        for _ in range(steps):
            weights, damping, ratio = least_squares.step(
                weights, damping, partial(residuals, weights), partial(jacobian, weights)
            )
            bar.update()
            ratios.append(ratio)
            if ratio == 1 or (len(ratios) > _WINDOW and np.prod(ratios[-_WINDOW:]) > _LITTLE_GAIN):
                break
    return rebuild(jax.device_put(weights))
