"""Solutions that are nets, each with the loss and the residuals that train it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.lax import stop_gradient

from sbi_struct.networks.film import Conditioned
from sbi_struct.networks.mlp import MLP
from sbi_struct.solvers.problems.bellman import BellmanProblem
from sbi_struct.solvers.problems.euler import EulerProblem
from sbi_struct.solvers.problems.expectations import Quadrature, Rule
from sbi_struct.solvers.problems.problem import Problem
from sbi_struct.solvers.problems.region import Named

# Baird's blend: 1 descends the squared residual, which is stable but slow, and 0 is temporal
# differences, which are fast but can diverge.
_ONWARD = 0.8
_TAIL = 4.0  # an output beyond which a control lies within 2% of its range from a bound


class PolicyNet(nnx.Module):
    """`target`, in the methods that train, is a copy of the nets from the start of the round."""

    def __init__(
        self, problem: Problem, hidden: Sequence[int], film: bool, rng: np.random.Generator
    ) -> None:
        self.hidden, self.film = tuple(hidden), film
        # With binding bounds, a second output for each control scales its multiplier.
        sizes = [
            len(problem.state_layout),
            *hidden,
            len(problem.control_layout) * (1 + bool(problem.binding)),
        ]
        self.policy = Conditioned(len(problem.parameter_layout), sizes, film, rng, jnp.tanh)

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

    def errors(self, problem: Any, rule: Quadrature, s: Named, p: Named) -> Array:
        raise NotImplementedError

    def samples(self, problem: Any, target: Any, rule: Rule, point: Array, key: Any) -> Array:
        """[row of shocks, equation], whose expectation is zero at the solution."""
        raise NotImplementedError

    def loss(
        self, problem: Any, target: Any, rule: Rule, warm: Array, point: Array, key: Any
    ) -> Array:
        """`warm` is false in the first rounds."""
        return _tempered(rule.square(self.samples(problem, target, rule, point, key))).sum()

    def residuals(self, problem: Any, target: Any, rule: Quadrature, point: Array) -> Array:
        """For Levenberg-Marquardt."""
        raise NotImplementedError


def _tempered(square: Array) -> Array:
    """Unchanged up to 1 in size. The log beyond keeps early outliers from dominating."""
    return jnp.clip(square, -1, 1) + jnp.sign(square) * jnp.log(jnp.maximum(jnp.abs(square), 1))


class EulerNet(PolicyNet):
    def equations(
        self, problem: EulerProblem, later: PolicyNet, shocks: Array, s: Named, p: Named
    ) -> Named:
        c = self.controls(problem, s, p)
        return problem.mean_over_chains(
            lambda to: problem.equations(s, c, to, later.controls(problem, to, p), p),
            *(s, c, shocks, p),
        )

    def _gaps(
        self, problem: EulerProblem, later: PolicyNet, rule: Rule, point: Array, key: Any
    ) -> Array:
        s, p = problem.unpack(point)
        equations = self.equations(problem, later, rule.shocks(key), s, p)
        multipliers = problem.control_layout.split(self.outputs(problem, s, p)[1])
        for name in problem.binding:
            equations[name] -= multipliers[name]
        return problem.weighted(equations)

    def samples(self, problem: Any, target: Any, rule: Rule, point: Array, key: Any) -> Array:
        """Gradients take next period's policy as given, as time iteration does.

        That leads to the stable solution. Plain descent as readily finds an explosive one.
        """
        return self._gaps(problem, stop_gradient(self), rule, point, key)

    def residuals(self, problem: Any, target: Any, rule: Quadrature, point: Array) -> Array:
        return rule.mean(self._gaps(problem, self, rule, point, None))

    def errors(self, problem: EulerProblem, rule: Quadrature, s: Named, p: Named) -> Array:
        """On a bound, only a wish to leave it is an error."""
        gaps = jax.tree.map(rule.mean, self.equations(problem, self, rule.shocks(), s, p))
        multipliers = problem.control_layout.split(self.outputs(problem, s, p)[1])
        for name in problem.binding:
            gaps[name] = jnp.where(gaps[name] * multipliers[name] > 0, 0, gaps[name])
        return jnp.concatenate([gap.ravel() for gap in gaps.values()])


def _escape(problem: Problem, outputs: Array, gains: Array, s: Named, p: Named) -> Array:
    """A factor on each gain, which lets a control leave a bound that it was driven against.

    Early in training the value's slopes can be wrong everywhere, and push an output far into the
    flat tail of the map to its control. The gain from coming back is then as small as the map's
    slope, and is lost beside the other gradients. So it is scaled to the slope at the tail's start.
    """

    def slopes(outputs: Array) -> Array:
        moved = jax.jvp(
            lambda x: problem.controls_from(x, s, p), (outputs,), (jnp.ones_like(outputs),)
        )
        return jnp.concatenate([moved[1][name].ravel() for name in problem.control_layout.shapes])

    held = jnp.clip(outputs, *problem.output_limits)
    ratio = slopes(jnp.clip(held, -_TAIL, _TAIL)) / jnp.maximum(slopes(held), 1e-100)
    return jnp.where(gains * outputs < 0, jnp.maximum(ratio, 1), 1)


class BellmanNet(PolicyNet):
    """V = (centre + scale level(p)) / (1 - discount) + scale (sinh(slopes(p)) s + shape(s, p)).

    With a discount factor near 1, the level of V and its slope in a persistent shock dwarf the
    slopes that the policy depends on. One net for all would learn them slowly, and meanwhile
    bend the small slopes to make up, which can drive the policy into a corner for good.
    """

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
        self.centre, self.scale = centre, scale  # of the reward
        conditions, states = len(problem.parameter_layout), len(problem.state_layout)
        self.level = MLP([conditions + 1, hidden[0], 1], rng, jnp.tanh)
        self.slopes = MLP([conditions + 1, hidden[0], states], rng, jnp.tanh)
        self.shape = Conditioned(conditions, [states, *hidden, 1], film, rng, jnp.tanh)

    def value(
        self, problem: BellmanProblem, s: Named, p: Named, relative: "BellmanNet | None" = None
    ) -> Array:
        """`relative` supplies all but the level."""
        nets, (conditions, places) = relative or self, problem.places(s, p)
        padded = jnp.append(conditions, 1)  # a problem may have no parameters
        level = self.centre + self.scale * self.level(padded)[0].astype(float)
        # Beyond the region a net levels off, which would reward running the state down.
        edge = jnp.clip(places, -1, 1)
        at_edge, beyond = jax.jvp(partial(nets.shape, conditions), (edge,), (places - edge,))
        trend = jnp.sum(jnp.sinh(nets.slopes(padded).astype(float)) * places)
        varying = trend + (at_edge + beyond)[0]
        return level / (1 - problem.discount_at(p)) + self.scale * varying

    def _gaps(
        self, problem: BellmanProblem, target: Any, rule: Rule, point: Array, key: Any, held: bool
    ) -> tuple[Array, Array]:
        """Bellman residuals by row of shocks, and the gain from raising each output.

        With `held`, gradients skip the policy, and reach next period's value only in part.
        """
        s, p = problem.unpack(point)
        outputs, multipliers = self.outputs(problem, s, p)
        later = partial(self.value, problem, p=p)
        if held:
            outputs = stop_gradient(outputs)
            damped = jax.tree.map(lambda w: w + (1 - _ONWARD) * (stop_gradient(w) - w), self)
            later = partial(later, relative=damped)

        def worth(outputs: Array) -> tuple[Array, Array]:
            c, lagged = problem.controls_from(outputs, s, p), partial(target.value, problem, p=p)
            worths = problem.action_values(s, c, p, rule, rule.shocks(key), later, lagged)
            return rule.mean(worths), worths

        slopes, worths = jax.grad(worth, has_aux=True)(outputs)
        return (worths - self.value(problem, s, p)) / self.scale, slopes / self.scale - multipliers

    def samples(self, problem: Any, target: Any, rule: Rule, point: Array, key: Any) -> Array:
        return self._gaps(problem, target, rule, point, key, held=True)[0][:, None]

    def loss(
        self, problem: Any, target: Any, rule: Rule, warm: Array, point: Array, key: Any
    ) -> Array:
        """Its gradient evaluates the policy in the value net, and improves it in the policy net."""
        gaps, gains = self._gaps(problem, target, rule, point, key, held=True)
        s, p = problem.unpack(point)
        outputs = self.policy(*problem.places(s, p))[: len(gains)]
        gains *= _escape(problem, stop_gradient(outputs).astype(float), gains, s, p)
        ascent = warm * jnp.sum(jnp.arcsinh(stop_gradient(gains)) * outputs)
        return _tempered(rule.square(gaps)) - (ascent - stop_gradient(ascent))

    def residuals(self, problem: Any, target: Any, rule: Quadrature, point: Array) -> Array:
        """The Bellman equation and the first-order conditions."""
        gaps, gains = self._gaps(problem, target, rule, point, None, held=False)
        return jnp.append(gains, rule.mean(gaps))

    def errors(self, problem: BellmanProblem, rule: Quadrature, s: Named, p: Named) -> Array:
        c, value = self.controls(problem, s, p), partial(self.value, problem, p=p)
        return problem.bellman_error(s, c, p, rule, value)[None] / self.scale
