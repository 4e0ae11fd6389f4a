"""What each round of stochastic gradient descent is given: the loss, points and shocks."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sbi_struct.core.compilation import jit
from sbi_struct.solvers import points
from sbi_struct.solvers.neural import ages, departures, euler
from sbi_struct.solvers.neural.nets import Nets
from sbi_struct.solvers.problems import Problem, Rule
from sbi_struct.solvers.problems.expectations import MonteCarlo

_POOL = 20_480
_PILOT_STATES, _PILOT_DRAWS = 2048, 32


@dataclass(frozen=True)
class _Loss:
    problem: Problem
    rule: Rule

    def __call__(self, nets: Nets, context: Any, rows: Array, keys: Array) -> Array:
        pool, target, warm = context
        at_point = partial(nets.loss, self.problem, target, self.rule, warm)
        return jax.vmap(at_point)(pool[rows], keys).mean()


@partial(jit, static=2)
def samples(problem: Problem, rule: Rule, nets: Any, at: Array, keys: Array) -> Array:
    """The residuals as [row of shocks, point, equation]."""
    return jax.vmap(partial(nets.samples, problem, nets, rule), out_axes=1)(at, keys)


@dataclass
class Supply:
    """Supplies each round of training with points, keys for its shocks, and the target nets."""

    problem: Problem
    rule: Rule
    choose_draws: bool
    budget: int  # evaluations in each step: points times rows of shocks
    simulated: float
    rng: np.random.Generator
    within: points.Within  # given for nets that have been trained before
    age: tuple[int, Nets] | None = None  # the index of the one to learn, and the next one's nets

    def __post_init__(self) -> None:
        spread = points.uniform(self.problem, departures.AGENTS, self.rng, self.within)
        self.agents = points.newborn(self.problem, spread, self.rng)

    def __call__(self, nets: Nets, done: float, steps: int) -> tuple[_Loss, Any, Any]:
        problem, rng = self.problem, self.rng
        pool = points.uniform(problem, _POOL, rng, self.within)
        warm = done >= departures.WARM_UP or self.within is not None
        if self.age is not None:
            pool, nets = ages.at_age(problem, pool, self.age[0]), self.age[1]
        elif self.simulated == 1 or (self.simulated and warm):
            n = round(self.simulated * _POOL)
            pool[:n] = departures.simulated_states(problem, nets, self.agents, pool, rng)[:n]
        if isinstance(self.rule, MonteCarlo) and self.choose_draws and done == 0:
            pilot, at = replace(self.rule, draws=_PILOT_DRAWS), rng.choice(pool, _PILOT_STATES)
            f = np.asarray(samples(problem, pilot, nets, at, points.keys(len(at), rng)))
            self.rule = replace(pilot, draws=euler.best_draws(np.nan_to_num(pilot.independent(f))))
        size = steps * max(self.budget // len(self.rule), 1)
        data = rng.integers(0, _POOL, size), points.keys(size, rng)
        return _Loss(problem, self.rule), (pool, nets, np.bool(warm)), data
