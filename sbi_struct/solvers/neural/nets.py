"""Solutions that are nets, each with its paper's loss and our departures from it.

In the methods that train, `target` is a copy of the nets from the start of the round, and `warm` is
false in the first rounds. With ages, the nets are those of one age, and `target` those of the next.
The names of the nets' attributes name the weights in a file, and with the formulas of `outputs` and
`value` they are part of the file format.
"""

from collections.abc import Sequence
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.lax import stop_gradient

from sbi_struct.networks.film import Conditioned
from sbi_struct.networks.mlp import MLP
from sbi_struct.solvers import aggregates
from sbi_struct.solvers.neural import bellman, departures, euler
from sbi_struct.solvers.problems import BellmanProblem, EulerProblem, Named, Problem
from sbi_struct.solvers.problems.expectations import Quadrature, Rule


def _inputs(problem: Problem, s: Named, p: Named) -> tuple[Array, Array]:
    """The places of the parameters and the states. Age is blanked, since each has its own nets."""
    conditions, places = problem.places(s, p)
    return conditions, jnp.append(0, places[1:]) if problem.horizon else places


class PolicyNet(nnx.Module):
    def __init__(
        self, problem: Problem, hidden: Sequence[int], film: bool, rng: np.random.Generator
    ) -> None:
        self.hidden, self.film = tuple(hidden), film
        # With binding bounds, a second output for each control scales its multiplier.
        each = len(problem.control_layout) * (1 + bool(problem.binding))
        if outputs := each * max(len(problem.options), 1):
            sizes = [len(problem.state_layout), *hidden, outputs]
            self.policy = Conditioned(problem.n_parameters, sizes, film, rng, jnp.tanh)

    def unclipped(self, problem: Problem, s: Named, p: Named) -> Array:
        """All of the policy net's outputs, for any option that `s` holds."""
        if not problem.control_layout:
            return jnp.zeros(0)
        outputs = self.policy(*_inputs(problem, s, p))
        if problem.choice:
            return outputs.reshape(len(problem.options), -1)[problem.option(s)]
        return outputs

    def outputs(self, problem: Problem, s: Named, p: Named) -> tuple[Array, Array]:
        """The outputs within their limits, and the multipliers: positive at an upper bound."""
        outputs = self.unclipped(problem, s, p).astype(float)
        if not problem.binding:
            return outputs, jnp.zeros_like(outputs)
        outputs, log_scale = jnp.split(outputs, 2)
        clipped = jnp.clip(outputs, *problem.output_limits)
        return clipped, (outputs - clipped) * jnp.exp(log_scale)

    def controls(self, problem: Problem, s: Named, p: Named) -> Named:
        return problem.controls_from(self.outputs(problem, s, p)[0], s, p)


class EulerNet(PolicyNet):
    def __init__(
        self, problem: Problem, hidden: Sequence[int], film: bool, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, hidden, film, rng)
        if problem.forecast_layout:
            first = aggregates.first_coefficients(problem)
            self.forecast = nnx.Param(jax.device_put(np.float32(first)))

    @property
    def coefficients(self) -> Array | None:
        """Of the forecast of the aggregates, which no gradient moves."""
        return stop_gradient(self.forecast[...]) if hasattr(self, "forecast") else None

    def believing(self, coefficients: np.ndarray) -> Self:
        copy = jax.tree.map(lambda weights: weights, self)
        copy.forecast.set_value(jax.device_put(np.float32(coefficients)))
        return copy

    def controls(self, problem: Problem, s: Named, p: Named) -> Named:
        assert isinstance(problem, EulerProblem)
        c = problem.with_terminal(super().controls(problem, s, p), s, p)
        return c | aggregates.as_controls(problem, self.coefficients, s, p)

    def _gaps(
        self, problem: EulerProblem, later: Self, rule: Rule, point: Array, key: Array | None
    ) -> Array:
        """Each equation by row of shocks, net of any multiplier."""
        s, p = problem.unpack(point)
        guarded = isinstance(rule, Quadrature) and problem.binding
        outputs, multipliers = self.outputs(problem, s, p)
        outputs = departures.off_bounds(problem, outputs) if guarded else outputs
        c = problem.controls_from(outputs, s, p)
        c |= aggregates.as_controls(problem, self.coefficients, s, p)
        f = problem.residuals(s, c, p, rule.shocks(key), partial(later.controls, problem))
        for name, multiplier in problem.control_layout.split(multipliers).items():
            if name in problem.binding and guarded:
                f[name] = departures.complementarity(rule, f[name], multiplier)
            elif name in problem.binding:
                f[name] = f[name] - multiplier
        return problem.weighted(f)

    def samples(
        self, problem: EulerProblem, target: Self, rule: Rule, point: Array, key: Array
    ) -> Array:
        """[row of shocks, equation], whose expectation is zero at the solution."""
        later = target if problem.horizon else departures.time_iteration(self)
        return self._gaps(problem, later, rule, point, key)

    def loss(
        self, problem: EulerProblem, target: Self, rule: Rule, warm: Array, point: Array, key: Array
    ) -> Array:
        f = self.samples(problem, target, rule, point, key)
        return departures.tempered(euler.squared_expectation(rule, f)).sum()

    def residuals(self, target: Self, point: Array, problem: EulerProblem, rule: Rule) -> Array:
        """What the finish drives to zero."""
        later = target if problem.horizon else self
        return rule.mean(self._gaps(problem, later, rule, point, None))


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
        nets, (conditions, places) = rest or self, _inputs(problem, s, p)
        padded = jnp.append(conditions, 1)  # a problem may have no parameters
        level = self.centre + self.scale * self.level(padded)[0].astype(float)
        trend = jnp.sum(jnp.sinh(nets.slopes(padded).astype(float)) * places)
        shape = departures.extended(partial(nets.shape, conditions), places)[0]
        beta = problem.discount_at(problem.central_states(p), p)
        if horizon := problem.horizon:  # the level counts once for each period that is left
            left = len(horizon.ages) - horizon.index(s)
            beta = jnp.minimum(beta, 0.999)
            level *= 1 - beta**left
        return departures.split_value(level, trend, shape, beta, self.scale)

    def _gaps(
        self, problem: BellmanProblem, target: Self, rule: Rule, point: Array, key: Array | None
    ) -> tuple[Array, Array]:
        """`bellman.residuals_and_gains` in units of the reward, net of any multipliers.

        A `key` marks a gradient step, in which evaluation takes the policy as given. With a choice,
        the gains have a row for each option.
        """
        s, p = problem.unpack(point)
        value, lagged = self.value(problem, s, p), partial(target.value, problem, p=p)
        rest = self if key is None else departures.damped(self)
        later = lagged if problem.horizon else partial(self.value, problem, p=p, rest=rest)

        def gaps_and_gains(s: Named) -> tuple[Array, Array]:
            def action_values(r: Array) -> Array:
                c = problem.controls_from(r, s, p)
                return problem.action_values(s, c, p, rule, rule.shocks(key), later, lagged)

            r, multipliers = self.outputs(problem, s, p)
            r = r if key is None else stop_gradient(r)
            gaps, gains = bellman.residuals_and_gains(rule, value, action_values, r)
            return gaps, gains / self.scale - multipliers

        if not problem.choice:
            gaps, gains = gaps_and_gains(s)
            return gaps / self.scale, gains
        gaps, gains = problem.over_options(gaps_and_gains, s, p)
        gap = -problem.log_sum(-jax.vmap(rule.mean)(gaps), s, p)[0]  # V less the log-sum
        return jnp.full(len(rule), gap / self.scale), gains

    def samples(
        self, problem: BellmanProblem, target: Self, rule: Rule, point: Array, key: Array
    ) -> Array:
        """[row of shocks, 1], whose expectation is zero at the solution."""
        return self._gaps(problem, target, rule, point, key)[0][:, None]

    def loss(
        self,
        problem: BellmanProblem,
        target: Self,
        rule: Rule,
        warm: Array,
        point: Array,
        key: Array,
    ) -> Array:
        """Its gradient evaluates the policy in the value nets, and improves the policy net."""
        (gaps, gains), (s, p) = self._gaps(problem, target, rule, point, key), problem.unpack(point)

        def improvement(s: Named) -> Array:
            own = gains[problem.option(s)] if problem.choice else gains
            r = self.unclipped(problem, s, p)[: len(own)]
            return bellman.improvement_loss(departures.tempered_gains(own), r)

        rise = problem.over_options(improvement, s, p).mean() if problem.choice else improvement(s)
        return departures.tempered(bellman.evaluation_loss(rule, gaps)) + warm * rise

    def residuals(self, target: Self, point: Array, problem: BellmanProblem, rule: Rule) -> Array:
        """What the finish drives to zero: the first-order conditions and the Bellman equation."""
        gaps, gains = self._gaps(problem, target, rule, point, None)
        return jnp.append(gains, rule.mean(gaps))


Nets = EulerNet | BellmanNet
