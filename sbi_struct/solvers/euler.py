"""Training a policy net on its Euler equations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

from sbi_struct._compile import jit
from sbi_struct._progress import progress_bar
from sbi_struct.model.errors import ModelError, warn
from sbi_struct.model.options import check_between, check_count, check_memory, check_widths
from sbi_struct.model.seeds import generator
from sbi_struct.networks import least_squares
from sbi_struct.networks.mlp import MLP
from sbi_struct.networks.training import Schedule, train
from sbi_struct.solvers import cache as disk
from sbi_struct.solvers import dynamics
from sbi_struct.solvers.expectations import gauss_hermite
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problem import EulerProblem

_PERIODS = 200  # simulated from the centre of the region to reach a typical state
_POOL = 40_000
_HELD_OUT = 4096
_POOR_ERROR = 1e-3

Errors = Callable[[MLP, Any], Array]  # of each equation, at one point of the unit box


@dataclass(frozen=True, kw_only=True)
class EulerSolver:
    """Learns one policy net for all parameter values: Adam, then Levenberg-Marquardt.

    Args:
        hidden: Widths of the tanh layers.
        nodes: Gauss-Hermite nodes for each shock.
        steps: Adam steps, on points drawn from the whole region.
        learning_rate: Adam's highest rate.
        finish_steps: Levenberg-Marquardt steps on the weights; 0 for Adam alone.
        finish_points: Points for those steps, half of them simulated states.
    """

    hidden: tuple[int, ...] = (20, 20)
    nodes: int = 5
    steps: int = 3000
    learning_rate: float = 1e-2
    finish_steps: int = 180
    finish_points: int = 3000

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", check_widths("hidden", self.hidden))
        check_count("nodes", self.nodes)
        check_count("steps", self.steps)
        check_between("learning_rate", self.learning_rate, 0, np.inf)
        check_count("finish_steps", self.finish_steps, least=0)
        check_count("finish_points", self.finish_points, least=2)

    def solve(
        self, problem: EulerProblem, seed: int = 0, *, progress: bool = True, cache: bool = False
    ) -> Policy:
        """Train the net. With `cache`, keep it in the user's cache folder and reuse it."""
        rng = generator(seed, "policy")
        middle = dynamics.from_unit(jnp.zeros(len(problem.parameters)), problem.parameters)
        width = len(middle) + len(problem._region(middle))
        net = MLP([width, *self.hidden, len(problem.controls)], rng, jnp.tanh)
        errors = _errors(problem, self.nodes)
        weights, rebuild = ravel_pytree(net)

        file = disk.cache_file((self, seed), errors, net, np.zeros(width)) if cache else None
        stored = disk.read(file) if file else None
        if stored is None:
            check_memory("weights", len(weights), 32 * len(weights) * (self.finish_steps > 0))
            visit = jit(jax.vmap(partial(_visited, problem), (None, 0, 0)))

            def sample(net: MLP, box: Any) -> tuple[np.ndarray, np.ndarray]:
                """States simulated at the parameters of `box[0]`, and `box[1]` as it is."""
                shocks: Any = rng.standard_normal((box.shape[1], _PERIODS, len(problem.shocks)))
                return np.asarray(visit(net, box[0], shocks)), box[1]

            net = self._adam(
                problem, errors, net, rng.uniform(-1, 1, (_POOL, width)), rng, progress
            )
            if self.finish_steps:
                simulated, box = sample(
                    net, _toward_faces(rng.uniform(-1, 1, (2, self.finish_points // 2, width)))
                )
                points = np.vstack([np.nan_to_num(simulated).clip(-1, 1), box])
                net = _finish(errors, net, points, self.finish_steps, progress)
            stored = self._assess(
                problem, net, *sample(net, rng.uniform(-1, 1, (2, _HELD_OUT, width)))
            )
            if file:
                disk.write(file, stored)

        table = pd.DataFrame(
            stored["errors"], ["simulated", "region"], ["mean", "median", "99%", "max"]
        )
        warnings = _concerns(table, float(stored["outside"]))
        warn(warnings)
        return Policy(problem, rebuild(jax.device_put(stored["weights"])), table, warnings)

    def _adam(
        self,
        problem: EulerProblem,
        errors: Errors,
        net: MLP,
        points: np.ndarray,
        rng: np.random.Generator,
        progress: bool,
    ) -> MLP:
        def loss(net: MLP, _: None, points: Array) -> Array:
            # Close to the square for small errors; the log keeps early outliers from dominating.
            return jnp.mean(jnp.log1p(jax.vmap(errors, (None, 0))(net, points) ** 2))

        first = jit(jax.vmap(errors, (None, 0)))(net, points[:_HELD_OUT])
        if (failed := ~np.isfinite(first).all(1)).any():
            s, p = dynamics.unpack(problem, points[failed.argmax()])
            place = ", ".join(f"{name}={value:.4g}" for name, value in (s | p).items())
            raise ModelError(
                f"The residual is NaN or infinite at {failed.mean():.1%} of the region, as at "
                f"{place}, with each control mid-range. Choose controls that are feasible at any "
                "value in their range, such as a share of resources, or narrow the region."
            )
        schedule = Schedule(self.steps, 128, self.learning_rate, patience=20)
        label = "Training the policy net"
        return train(
            loss, net, None, (points,), 0.05, schedule, rng, label=label, progress=progress
        )[0]

    def _assess(
        self, problem: EulerProblem, net: MLP, simulated: np.ndarray, box: np.ndarray
    ) -> dict[str, Any]:
        finer = self.nodes + 2 if len(problem.shocks) <= 3 else self.nodes
        errors = partial(_errors(problem, finer), net)
        evaluate = jit(lambda points: jax.lax.map(errors, points, batch_size=256))
        sizes = [np.abs(np.asarray(evaluate(points))) for points in (simulated, box)]
        return {
            "weights": np.asarray(ravel_pytree(net)[0]),
            "errors": np.array([[e.mean(), *np.quantile(e, [0.5, 0.99, 1])] for e in sizes]),
            "outside": np.mean(~(np.abs(simulated) <= 1).all(1)),
        }


def _errors(problem: EulerProblem, nodes: int) -> Errors:
    rule = gauss_hermite(len(problem.shocks), nodes)
    return lambda net, at: dynamics.euler_errors(problem, net, rule, *dynamics.unpack(problem, at))


def _visited(problem: EulerProblem, net: MLP, point: Any, shocks: Any) -> Array:
    """The point reached from the centre of the region, at the parameters of `point`."""
    s, p = dynamics.unpack(problem, point.at[len(problem.parameters) :].set(0))
    states, _ = dynamics.path(problem, net, s, p, shocks)
    return dynamics.pack(problem, {name: series[-1] for name, series in states.items()}, p)


def _toward_faces(points: np.ndarray) -> np.ndarray:
    """Uniform points moved to the Chebyshev density, since a fit errs most at the edges."""
    return np.sin(np.pi / 2 * points)


def _finish(errors: Errors, net: MLP, points: np.ndarray, steps: int, progress: bool) -> MLP:
    weights, rebuild = ravel_pytree(net)

    def residuals(weights: Array) -> Array:
        return jax.vmap(errors, (None, 0))(rebuild(weights), points).ravel()

    def jacobian(weights: Array) -> Array:
        by_point = jax.jacrev(lambda weights, point: errors(rebuild(weights), point))
        return jax.vmap(by_point, (None, 0))(weights, points).reshape(-1, len(weights))

    step = jit(partial(least_squares.step, residuals=residuals, jacobian=jacobian))
    damping = jax.device_put(np.float64(1e-3))
    with progress_bar("Finishing the policy net", steps, progress) as bar:
        for _ in range(steps):
            weights, damping, stalled = step(weights, damping)
            bar.update()
            if stalled:
                break
    return rebuild(weights)


def _concerns(errors: pd.DataFrame, outside: float) -> list[str]:
    concerns = []
    mean = errors.loc["simulated", "mean"]
    if not mean < _POOR_ERROR:
        concerns.append(
            f"The mean Euler error on simulated states is {mean:.1e}, so the policy is not an "
            "accurate solution. Check the residual, or raise steps, finish_steps or hidden."
        )
    if outside > 0.001:
        concerns.append(
            f"{outside:.1%} of simulated states lie outside the region that the policy net was "
            "trained on, where it may be wrong. Widen the ranges in states."
        )
    return concerns
