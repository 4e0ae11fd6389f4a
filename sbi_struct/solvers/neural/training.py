"""One course of training: stochastic gradients, and then least squares."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sbi_struct.core.compilation import jit
from sbi_struct.core.options import check_memory
from sbi_struct.networks.training import Schedule, train_on_fresh_data
from sbi_struct.solvers import points
from sbi_struct.solvers.aggregates import Economies
from sbi_struct.solvers.assessment import Assessment, assess, require_finite
from sbi_struct.solvers.neural import ages, departures, euler
from sbi_struct.solvers.neural.ages import ByAge
from sbi_struct.solvers.neural.least_squares import LeastSquares
from sbi_struct.solvers.neural.nets import EulerNet, Nets
from sbi_struct.solvers.problems import Problem, Quadrature, Rule, smoothing
from sbi_struct.solvers.problems.expectations import MonteCarlo

LABEL = "Training the policy net"
_POOL = 20_480  # points, from which each round of gradient steps draws
_MONTE_CARLO_EVALUATIONS = 64  # for each point of batch_size
_PILOT_STATES, _PILOT_DRAWS = 2048, 32
# A forecast of the aggregates is revised in the last part of training, since before that the
# policy's errors would swamp the regression. The simulated states depend on the forecast, so a
# finish then has stages, each with new points.
_STAGES = 0, 0.2, 0.5, 1
_WAIT, _MOST_REVISIONS = 0.05, 160  # the share of that part which passes before the first

Revision = Callable[[Any, float], Any]  # gives the nets, from them and the share of training done


@dataclass(frozen=True)
class _Loss:
    problem: Any  # of the kind that the nets are for
    rule: Rule

    def __call__(self, nets: Nets, context: Any, rows: Array, keys: Array) -> Array:
        pool, target, warm = context
        at_point = partial(nets.loss, self.problem, target, self.rule, warm)
        return jax.vmap(at_point)(pool[rows], keys).mean()


@partial(jit, static=2)
def _samples(problem: Problem, rule: Rule, nets: Any, at: Array, keys: Array) -> Array:
    """The residuals as [row of shocks, point, equation]."""
    return jax.vmap(partial(nets.samples, problem, nets, rule), out_axes=1)(at, keys)


@dataclass(frozen=True, kw_only=True)
class Training:
    """The fields from `nodes` on are the solver's options, with its defaults filled in."""

    problem: Problem
    rule: Rule
    new_nets: Callable[[], Nets]
    within: points.Within  # given for nets that have been trained before
    rng: np.random.Generator
    progress: bool
    nodes: int
    draws: int | None
    simulated: float
    smoothing: float
    steps: int
    batch_size: int
    learning_rate: float
    finish_steps: int
    finish_points: int
    tolerance: float

    def __call__(self, nets: Nets | ByAge) -> list[Nets | ByAge]:
        """The trained nets, followed by those before the finish if it may have done harm."""
        one = nets.at(0) if isinstance(nets, ByAge) else nets
        self._check(one)
        with smoothing.temperature(self.smoothing):
            if self.problem.horizon:
                return [self._by_age(nets, one)]
            revise = self._revision() if self.problem.forecast_layout else None
            one = self._descended(one, self.progress, None if self.finish_steps else revise)
            if not self.finish_steps:
                return [one]
            finished = partial(self._finished, self._least_squares(one))
            if revise is None:
                return [finished(one, self.finish_steps), one]
            for stage in pairwise(_STAGES):
                first, last = (round(share * self.finish_steps) for share in stage)
                one = finished(one, last - first, partial(_in_stage, revise, stage))
            return [one]

    def judged(self, nets: Nets | ByAge) -> Assessment:
        with smoothing.temperature(0.0):
            return assess(self.problem, nets, self.nodes, deepcopy(self.rng), self.within)

    def _check(self, nets: Nets) -> None:
        problem, size = self.problem, len(ravel_pytree(nets)[0])
        rows = 4 * size + 2 * self.finish_points * (len(problem.control_layout) + 1)
        check_memory("weights", size, 8 * (rows if self.finish_steps else 8))
        at, keys = points.uniform(problem, 2048, self.rng, None), points.keys(2048, self.rng)
        at = ages.before_terminal(problem, at) if problem.horizon else at
        first = _samples(problem, problem.quadrature(1), nets, at, keys)
        require_finite(problem, "residual", at, np.asarray(first)[0])

    def _descended(
        self,
        nets: Nets,
        progress: bool,
        revise: Revision | None = None,
        age: tuple[int, Nets] | None = None,
    ) -> Nets:
        """After the gradient steps. `age` is the index of the one to learn, and the next's nets."""
        problem, rule, rng, within = self.problem, self.rule, self.rng, self.within
        exact = isinstance(rule, Quadrature)
        evaluations = self.batch_size * (len(rule) if exact else _MONTE_CARLO_EVALUATIONS)
        agents = points.newborn(
            problem, points.uniform(problem, departures.AGENTS, rng, within), rng
        )

        def supply(nets: Nets, done: float, steps: int) -> tuple[_Loss, Any, Any]:
            """A round's loss, its points and target nets, and each step's rows and keys."""
            nonlocal rule
            pool = points.uniform(problem, _POOL, rng, within)
            warm = done >= departures.WARM_UP or within is not None
            if age is not None:
                pool, nets = ages.at_age(problem, pool, age[0]), age[1]
            elif self.simulated == 1 or (self.simulated and warm):
                n = round(self.simulated * _POOL)
                pool[:n] = departures.simulated_states(problem, nets, agents, pool, rng)[:n]
            if isinstance(rule, MonteCarlo) and not self.draws and done == 0:
                pilot, at = replace(rule, draws=_PILOT_DRAWS), rng.choice(pool, _PILOT_STATES)
                f = np.asarray(_samples(problem, pilot, nets, at, points.keys(len(at), rng)))
                rule = replace(pilot, draws=euler.best_draws(np.nan_to_num(pilot.independent(f))))
            size = steps * max(evaluations // len(rule), 1)
            data = rng.integers(0, _POOL, size), points.keys(size, rng)
            return _Loss(problem, rule), (pool, nets, np.bool(warm)), data

        muon = departures.muon(exact and isinstance(nets, EulerNet))
        rate = self.learning_rate * (1 if within is None or age else departures.ONWARD_RATE)
        schedule = Schedule(self.steps, self.batch_size, rate, muon=muon)
        revise = revise or (lambda nets, done: nets)
        return train_on_fresh_data(
            supply, nets, schedule, label=LABEL, progress=progress, revise=revise
        )

    def _least_squares(self, nets: Nets) -> LeastSquares:
        residuals: Callable[..., Array] = type(nets).residuals
        return LeastSquares(partial(residuals, problem=self.problem, rule=self.rule), nets)

    def _finished(
        self, least_squares: LeastSquares, nets: Nets, steps: int, revise: Revision | None = None
    ) -> Nets:
        at = departures.chebyshev_points(self.problem, self.finish_points, self.rng, self.within)
        if n := round(self.simulated * len(at)):
            with smoothing.temperature(0.0):
                at[:n] = points.inside(points.settled(self.problem, nets, at[:n], self.rng)[:, -1])

        def accurate(nets: Nets) -> bool:
            return self.judged(nets).errors[0, 0] < self.tolerance

        at = self.rng.permutation(at)
        return departures.finish(least_squares, nets, at, steps, self.progress, accurate, revise)

    def _by_age(self, nets: Nets | ByAge, one: Nets) -> ByAge:
        """Gradient steps for the last age, and then least squares for each."""

        def anew(index: int, later: Nets) -> Nets:
            return self._descended(self.new_nets(), False, age=(index, later))

        induction = ages.Induction(
            self.problem, self._least_squares(one), anew, self.simulated, self.within, self.rng
        )
        return induction.solved(nets, self.finish_steps, self.finish_points, self.progress)

    def _revision(self) -> Revision:
        economies, due = Economies(self.problem, self.within, self.rng), _WAIT

        def revise(nets: EulerNet, done: float) -> EulerNet:
            nonlocal due
            if done < due:
                return nets
            due += (1 - _WAIT) / _MOST_REVISIONS
            return nets.believing(economies.revised(nets, done))

        return revise


def _in_stage(revise: Revision, stage: tuple[float, float], nets: Nets, done: float) -> Nets:
    return revise(nets, stage[0] + done * (stage[1] - stage[0]))
