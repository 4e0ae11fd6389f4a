"""Where the nets' training departs from Pascal (2023) and from Duarte and Fonseca (2026)."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sbi_struct.core.progress import progress_bar
from sbi_struct.core.threads import one_blas_thread
from sbi_struct.solvers import points
from sbi_struct.solvers.assessment import Assessment
from sbi_struct.solvers.neural.least_squares import LeastSquares
from sbi_struct.solvers.problems import Problem, Rule
from sbi_struct.solvers.solution import Solution

Nets = TypeVar("Nets")

# ---- Both solvers


def tempered(square: Array) -> Array:
    """A squared error up to 1 in size, and its log beyond.

    A new net's errors can be vast in a corner of the region. Those few points would then decide
    every step, and the rest of the region would not be learned.
    """
    return jnp.clip(square, -1, 1) + jnp.sign(square) * jnp.log(jnp.maximum(jnp.abs(square), 1))


def muon(finish_does_most: bool) -> bool:
    """Whether Muon takes the place of Adam. Its steps cost more, and leave a smaller error."""
    return not finish_does_most


# Of the learning rate, for nets that have been trained before. They start near their solution, and
# in a model as delicate as the firm's, large steps make the value and the policy swing.
ONWARD_RATE = 0.3
# The share of training in which a Bellman policy stays as it is, since a new value net's slopes
# mean nothing. Until then no policy is simulated from either, unless `simulated` is 1.
WARM_UP = 0.1

AGENTS, _RENEWED = 1024, 0.25


def simulated_states(
    problem: Problem, nets: Solution, agents: np.ndarray, pool: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Points that the policy leads to, to train on in place of some of the uniform `pool`.

    A model visits a small part of its region, the smaller the more states it has, and accuracy
    matters most there. The `agents` move on, and some take new parameters, so that all get seen.
    """
    paths, size = points.inside(points.walk(problem, nets, agents, rng)), problem.n_parameters
    agents[:], renewed = paths[:, -1], rng.random(AGENTS) < _RENEWED
    agents[renewed, :size] = pool[-AGENTS:][renewed, :size]
    return rng.permutation(paths.reshape(-1, problem.point_size))


_WINDOW, _LITTLE_GAIN = 30, 0.9  # the finish stops when that many steps leave this much cost


def finish(
    least_squares: LeastSquares,
    nets: Nets,
    at: np.ndarray,
    steps: int,
    progress: bool,
    accurate: Callable[[Nets], bool],
    revise: Callable[[Nets, float], Nets] | None = None,
) -> Nets:
    """Levenberg-Marquardt on the weights, at fixed points.

    Stochastic gradients stall at errors that an estimate would notice. Each step's target is the
    nets that it starts from. `revise(nets, share done)` may first set weights that it leaves alone.

    Slow progress may be a plateau, so it ends the finish only if the nets are `accurate` by then.
    """
    start, rebuild = ravel_pytree(nets)
    weights, damping, ratios = np.asarray(start), 1e-3, []
    may_stall = revise is None
    with one_blas_thread(), progress_bar("Finishing the policy net", steps, progress) as bar:
        for done in range(steps):
            if revise is not None:
                revised = revise(rebuild(jnp.asarray(weights)), done / steps)
                weights = np.asarray(ravel_pytree(revised)[0])
            free = crosses_kinks(steps - done)
            weights, damping, ratio = least_squares.step(weights, weights, damping, at, free)
            bar.update()
            ratios.append(ratio)
            if ratio == 1 and revise is None:
                break
            if may_stall and len(ratios) > _WINDOW and np.prod(ratios[-_WINDOW:]) > _LITTLE_GAIN:
                if accurate(rebuild(jax.device_put(weights))):
                    break
                may_stall = False
            damping = min(damping, 1.0) if ratio == 1 else damping
    return rebuild(jax.device_put(weights))


_STRICT_STEPS = 10


def crosses_kinks(steps_left: int) -> bool:
    """Whether a step of the finish may give an error to points at which a bound rightly binds.

    By `complementarity` those have no residual and no slope, so a step cannot foresee that it will
    lift one off its bound. A single such point can veto every step but the smallest. Once lifted it
    has a slope, and the next step mends it. The last steps answer for all points.
    """
    return steps_left > _STRICT_STEPS


def chebyshev_points(
    problem: Problem, n: int, rng: np.random.Generator, within: points.Within
) -> np.ndarray:
    """Points for least squares, which are denser toward the edges, where a fit errs most."""
    at = points.uniform(problem, n, rng, None)
    return points.confined(points.EDGE * np.sin(np.pi / 2 * at), within)


def best_held_out(judged: list[Assessment], simulated: float) -> int:
    """Which of the finished and the unfinished nets has the lower errors at held-out points.

    Least squares can do harm where the policy jumps, or where its points are few.
    """
    means = np.array([one.errors[:, 0] for one in judged]).clip(1e-300, 1e9)
    return int(np.argmin(np.log(means) @ [simulated, 1 - simulated]))


_FAR_OFF = 1.0  # a mean squared residual


def starts_anew(cost: float) -> bool:
    """Whether an age gets new nets, given what the next age's would cost at it.

    At retirement a limit may begin to bind that could not before. From nets that are so far off,
    Levenberg-Marquardt can leap to weights that saturate them, and all earlier ages inherit those.
    """
    return cost > _FAR_OFF


# ---- EulerSolver


def time_iteration(nets: Nets) -> Nets:
    """Next period's policy, which the gradients take as given, as time iteration does.

    That leads to the stable solution. Plain descent as readily finds an explosive one, since Euler
    equations do not impose transversality.
    """
    return jax.lax.stop_gradient(nets)


_HAIR = 1e-9


def off_bounds(problem: Problem, outputs: Array) -> Array:
    """Outputs a hair within their limits, where an equation may be infinite.

    A household that may earn nothing never spends all that it has. But a net in training does,
    and would then get no gradient to lead it back.
    """
    low, high = problem.output_limits
    return jnp.clip(outputs, low + _HAIR, high - _HAIR)


def complementarity(rule: Rule, f: Array, multiplier: Array) -> Array:
    """A binding control's condition, E[f] = multiplier, in a form that is easier to learn.

    It takes the arcsinh of E[f], since beside a vast one the multiplier would have no say. And a
    multiplier may be too large, since that changes no control, and getting it right would take up
    much of the net. Neither is linear in f, so this needs quadrature.
    """
    mean = jnp.arcsinh(rule.mean(f))
    suffices = (mean * multiplier > 0) & (jnp.abs(multiplier) > jnp.abs(mean))
    return jnp.broadcast_to(jnp.where(suffices, 0, mean - multiplier), f.shape)


# ---- BellmanSolver


def split_value(level: Array, trend: Array, shape: Array, beta: Array, scale: float) -> Array:
    """V = level(p) / (1 - β) + scale (trend(p) s + shape(s, p)), from three nets in place of one.

    With β near 1, the level of V and its slope in a persistent shock dwarf the slopes that the
    policy depends on. One net for all would learn them slowly, and meanwhile bend the small slopes
    to make up, which can drive the policy into a corner for good.
    """
    return level / (1 - beta) + scale * (trend + shape)


def extended(shape: Callable[[Array], Array], places: Array) -> Array:
    """The value net, continued in a straight line beyond the region.

    A net levels off there, which would reward running the state down.
    """
    edge = jnp.clip(places, -1, 1)
    at_edge, beyond = jax.jvp(shape, (edge,), (places - edge,))
    return at_edge + beyond


_ONWARD = 0.8


def damped(nets: Nets) -> Nets:
    """Next period's value nets, which only a share of the gradient reaches (Baird's blend).

    A share of 1 descends the squared residual, as the paper does, which is stable but slow. A
    share of 0 is temporal differences, which are fast but can diverge.
    """
    return jax.tree.map(lambda w: w + (1 - _ONWARD) * (jax.lax.stop_gradient(w) - w), nets)


def tempered_gains(gains: Array) -> Array:
    """The gains' arcsinh, so that the few points with vast ones do not decide the policy's step."""
    return jnp.arcsinh(gains)
