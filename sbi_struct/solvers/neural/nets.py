"""Solutions that are nets, each with its paper's loss and our departures from it.

In the methods that train, `target` is a copy of the nets from the start of the round, and `warm`
is false in the first rounds. The names of the nets' attributes name the weights in a file, and
with the formulas of `outputs` and `value` they are part of format 1.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.lax import stop_gradient

from sbi_struct.networks.film import Conditioned
from sbi_struct.networks.mlp import MLP
from sbi_struct.solvers.neural import bellman, departures, euler
from sbi_struct.solvers.problems import BellmanProblem, EulerProblem, Named, Problem
from sbi_struct.solvers.problems.expectations import Quadrature, Rule


class PolicyNet(nnx.Module):
    def __init__(
        self, problem: Problem, hidden: Sequence[int], film: bool, rng: np.random.Generator
    ) -> None:
        self.hidden, self.film = tuple(hidden), film
        # With binding bounds, a second output for each control scales its multiplier.
        outputs = len(problem.control_layout) * (1 + bool(problem.binding))
        sizes = [len(problem.state_layout), *hidden, outputs]
        self.policy = Conditioned(problem.n_parameters, sizes, film, rng, jnp.tanh)

    def outputs(self, problem: Problem, s: Named, p: Named) -> tuple[Array, Array]:
        """The outputs within their limits, and the multipliers: positive at an upper bound."""
        outputs = self.policy(*problem.places(s, p)).astype(float)
        if not problem.binding:
            return outputs, jnp.zeros_like(outputs)
        outputs, log_scale = jnp.split(outputs, 2)
        clipped = jnp.clip(outputs, *problem.output_limits)
        return clipped, (outputs - clipped) * jnp.exp(log_scale)

    def controls(self, problem: Problem, s: Named, p: Named) -> Named:
        return problem.controls_from(self.outputs(problem, s, p)[0], s, p)


class EulerNet(PolicyNet):
    def _residuals(
        self, problem: EulerProblem, later: Self, shocks: Array, s: Named, p: Named
    ) -> tuple[Named, Named]:
        """Each equation by row of shocks, and each control's multiplier."""
        c, policy = self.controls(problem, s, p), partial(later.controls, problem)
        f = euler.residuals(problem, s, c, p, shocks, policy)
        return f, problem.control_layout.split(self.outputs(problem, s, p)[1])

    def _gaps(self, problem: EulerProblem, later: Self, shocks: Array, point: Array) -> Array:
        f, multipliers = self._residuals(problem, later, shocks, *problem.unpack(point))
        return problem.weighted(f | {name: f[name] - multipliers[name] for name in problem.binding})

    def samples(self, problem: Any, target: Self, rule: Rule, point: Array, key: Array) -> Array:
        """[row of shocks, equation], whose expectation is zero at the solution."""
        return self._gaps(problem, departures.time_iteration(self), rule.shocks(key), point)

    def loss(
        self, problem: Any, target: Self, rule: Rule, warm: Array, point: Array, key: Array
    ) -> Array:
        f = self.samples(problem, target, rule, point, key)
        return departures.tempered(euler.squared_expectation(rule, f)).sum()

    def residuals(self, target: Self, point: Array, problem: Any, rule: Rule) -> Array:
        """What the finish drives to zero."""
        return rule.mean(self._gaps(problem, self, rule.shocks(None), point))

    def errors(self, problem: EulerProblem, rule: Quadrature, s: Named, p: Named) -> Array:
        """Each equation's error. On a bound, only a wish to leave it is one."""
        f, multipliers = self._residuals(problem, self, rule.shocks(), s, p)
        gaps = jax.tree.map(rule.mean, f)
        for name in problem.binding:
            gaps[name] = jnp.where(gaps[name] * multipliers[name] > 0, 0, gaps[name])
        return jnp.concatenate([gap.ravel() for gap in gaps.values()])


class BellmanNet(PolicyNet):
    """A policy net and the value's nets. `centre` and `scale` are those of the reward."""

    def __init__(
        self,
        problem: Problem,
        hidden: Sequence[int],
        film: bool,
        rng: np.random.Generator,
        centre: float,
        scale: float,
    ) -> None:
        super().__init__(problem, hidden, film, rng)
        self.centre, self.scale = centre, scale
        conditions, states = problem.n_parameters, len(problem.state_layout)
        self.level = MLP([conditions + 1, hidden[0], 1], rng, jnp.tanh)
        self.slopes = MLP([conditions + 1, hidden[0], states], rng, jnp.tanh)
        self.shape = Conditioned(conditions, [states, *hidden, 1], film, rng, jnp.tanh)

    def value(self, problem: BellmanProblem, s: Named, p: Named, rest: Self | None = None) -> Array:
        """V(s). `rest` supplies all but the level."""
        nets, (conditions, places) = rest or self, problem.places(s, p)
        padded = jnp.append(conditions, 1)  # a problem may have no parameters
        level = self.centre + self.scale * self.level(padded)[0].astype(float)
        trend = jnp.sum(jnp.sinh(nets.slopes(padded).astype(float)) * places)
        shape = departures.extended(partial(nets.shape, conditions), places)[0]
        return departures.split_value(level, trend, shape, problem.discount_at(p), self.scale)

    def _gaps(
        self, problem: BellmanProblem, target: Self, rule: Rule, point: Array, key: Array | None
    ) -> tuple[Array, Array]:
        """`bellman.residuals_and_gains` in units of the reward, net of any multipliers.

        A `key` marks a gradient step, in which evaluation takes the policy as given.
        """
        s, p = problem.unpack(point)
        r, multipliers = self.outputs(problem, s, p)
        r, rest = (r, self) if key is None else (stop_gradient(r), departures.damped(self))
        later = partial(self.value, problem, p=p, rest=rest)

        def action_values(r: Array) -> Array:
            c, lagged = problem.controls_from(r, s, p), partial(target.value, problem, p=p)
            return problem.action_values(s, c, p, rule, rule.shocks(key), later, lagged)

        gaps, gains = bellman.residuals_and_gains(rule, self.value(problem, s, p), action_values, r)
        return gaps / self.scale, gains / self.scale - multipliers

    def samples(self, problem: Any, target: Self, rule: Rule, point: Array, key: Array) -> Array:
        """[row of shocks, 1], whose expectation is zero at the solution."""
        return self._gaps(problem, target, rule, point, key)[0][:, None]

    def loss(
        self, problem: Any, target: Self, rule: Rule, warm: Array, point: Array, key: Array
    ) -> Array:
        """Its gradient evaluates the policy in the value nets, and improves the policy net."""
        gaps, gains = self._gaps(problem, target, rule, point, key)
        s, p = problem.unpack(point)
        r = self.policy(*problem.places(s, p))[: len(gains)]
        gains *= departures.escape(problem, stop_gradient(r).astype(float), gains, s, p)
        improvement = bellman.improvement_loss(departures.tempered_gains(gains), r)
        return departures.tempered(bellman.evaluation_loss(rule, gaps)) + warm * improvement

    def residuals(self, target: Self, point: Array, problem: Any, rule: Rule) -> Array:
        """What the finish drives to zero: the first-order conditions and the Bellman equation."""
        gaps, gains = self._gaps(problem, target, rule, point, None)
        return jnp.append(gains, rule.mean(gaps))

    def errors(self, problem: BellmanProblem, rule: Quadrature, s: Named, p: Named) -> Array:
        c, value = self.controls(problem, s, p), partial(self.value, problem, p=p)
        return problem.bellman_error(s, c, p, rule, value)[None] / self.scale


Nets = EulerNet | BellmanNet
