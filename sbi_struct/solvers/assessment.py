"""Judging a solution at points that it was not fitted to."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import ModelError, Notice, quoted
from sbi_struct.solvers.aggregates import POOR_FORECAST, forecast_error
from sbi_struct.solvers.points import Within, settled, uniform
from sbi_struct.solvers.problems import BellmanProblem, Named, Problem, Quadrature, motion
from sbi_struct.solvers.problems.expectations import checking_rule
from sbi_struct.solvers.problems.region import describe
from sbi_struct.solvers.solution import Solution, errors

_MOST_POINTS, _LEAST_POINTS = 4096, 256
_EVALUATIONS = 2**21
POOR_ERROR = 1e-3
_PATHS, _PERIODS = 8, 1500  # on which a value is seen to be infinite
_RULES_OF_THUMB = [0.002, 0.02, 0.98, 0.998]  # shares of each control's range
DIVISION = (
    "Look for a division by zero, as CRRA utility has at a risk aversion of 1, where it is the "
    "logarithm."
)
_ROWS = ("simulated", "region")
_MOST_OUTSIDE = 0.001
_REGION_ALLOWANCE = 10  # times the tolerance, since the region's corners are seldom visited
_AT_REST, _MOST_AT_REST = 1e-4, 0.95  # a movement as a share of the range; a share of the paths


class Assessment(NamedTuple):
    errors: np.ndarray  # [simulated or region, summary]
    outside: float  # the share of simulated states
    collapsed: list[str]  # states that have stopped moving by the time that errors are measured
    forecast_error: float | None = None  # of any aggregates whose forecast was learned

    @property
    def table(self) -> pd.DataFrame:
        return error_table(self.errors)

    def warnings(
        self, problem: Problem, remedy: str, tolerance: float = POOR_ERROR, whole: bool = True
    ) -> list[str]:
        """`whole` says whether the solver aimed at the whole region."""
        found = self.elsewhere(problem, remedy, tolerance, whole)
        if not self.errors[0, 0] < tolerance:
            text = (
                f"The mean {problem.equation} error on simulated states is "
                f"{self.errors[0, 0]:.1e}, so the policy is not an accurate solution. {remedy}"
            )
            found.append(Notice("inaccurate-policy", text))
        if self.outside > _MOST_OUTSIDE:
            text = (
                f"{self.outside:.1%} of simulated states lie outside the region that was solved "
                "for, where the policy may be wrong. Widen the ranges in states."
            )
            found.append(Notice("outside-region", text))
        if self.forecast_error is not None and not self.forecast_error < POOR_FORECAST:
            text = (
                f"{forecast_note(self.forecast_error)} So the agents' beliefs are wrong, and this "
                "is no equilibrium. Centre the aggregates' ranges on their steady states, or add "
                "an aggregate that helps to forecast them, such as a variance."
            )
            found.append(Notice("wrong-beliefs", text))
        return found

    def elsewhere(self, problem: Problem, remedy: str, tolerance: float, whole: bool) -> list[str]:
        """A warning of errors over the region that the simulated states do not show."""
        simulated, region = self.errors[:, 0]
        error = f"the mean {problem.equation} error over the region is {region:.1e}"
        if self.collapsed and region >= tolerance:
            text = (
                f"{collapse_note(self.collapsed)} Elsewhere the policy is not an accurate "
                f"solution: {error}. {remedy} For a finite horizon, give the problem its ages."
            )
        elif whole and simulated < tolerance <= region / _REGION_ALLOWANCE:
            text = (
                f"The policy is accurate on the states that it settles in, but {error}. It should "
                f"not be used far from those states. {remedy} Or narrow the ranges in states."
            )
        else:
            return []
        return [Notice("inaccurate-elsewhere", text)]


def collapse_note(collapsed: Sequence[str]) -> str:
    return (
        f"In simulation {quoted(collapsed)} comes to rest at one value, so the errors on simulated "
        "states speak for that value alone."
    )


def forecast_note(error: float) -> str:
    return (
        f"The path that the forecast alone gives the aggregates misses theirs by {error:.2f} of "
        "their sd, beyond what the agents' own luck explains."
    )


def error_table(errors: np.ndarray | float = np.nan, rows: Sequence[str] = _ROWS) -> pd.DataFrame:
    return pd.DataFrame(errors, list(rows), ["mean", "median", "99%", "max"])


def summarized(errors: np.ndarray) -> np.ndarray:
    """A row of `error_table`. An error that cannot be computed counts as infinite."""
    sizes = np.where(np.isnan(errors), np.inf, np.abs(errors))
    return np.array([sizes.mean(), *np.quantile(sizes, [0.5, 0.99, 1], method="higher")])


@partial(jit, static=1)
def _errors(
    problem: Problem, solution: Solution, at: Array, shocks: Array, weights: Array
) -> Array:
    rule = Quadrature(shocks, weights)  # type: ignore[arg-type]
    size = int(np.clip(4096 // _outcomes(problem, rule), 1, 256))

    def at_point(point: Array) -> Array:
        return errors(problem, solution, rule, *problem.unpack(point))

    return jax.lax.map(at_point, at, batch_size=2 ** int(np.log2(size)))


def errors_at(
    problem: Problem, solution: Solution, at: np.ndarray, rule: Quadrature | None = None
) -> np.ndarray:
    """[point, equation]; by default with the rule that judges a solver's default one."""
    rule = rule or checking_rule(len(problem.shock_layout), 5, np.random.default_rng(0))
    return np.asarray(_errors(problem, solution, at, rule.points, rule.weights))


def _outcomes(problem: Problem, rule: Quadrature) -> int:
    tried = 16 * len(problem.control_layout) if problem.equation == "Bellman" else 1
    return len(rule) * problem.joint_draws * max(tried, 1) * max(len(problem.options), 1)


def assess(
    problem: Problem, solution: Solution, nodes: int, rng: np.random.Generator, within: Within
) -> Assessment:
    """Over the parameters' ranges, or `within` a part of them."""
    rule = checking_rule(len(problem.shock_layout), nodes, rng)
    count = np.clip(_EVALUATIONS // _outcomes(problem, rule), _LEAST_POINTS, _MOST_POINTS)
    box = uniform(problem, 2 ** int(np.log2(count)), rng, within)
    paths = settled(problem, solution, box, rng)
    found = [summarized(errors_at(problem, solution, at, rule)) for at in (paths[:, -1], box)]
    states = paths[:, :, problem.n_parameters :]
    inside = (np.abs(states[:, -1]) <= 1 + 1e-6).all(1)
    resting = np.mean(np.ptp(states, axis=1) < 2 * _AT_REST, 0) > _MOST_AT_REST
    for name, at in problem.state_layout.slices.items():
        resting[at] &= name not in problem.permanent and not problem.horizon
    collapsed = [problem.state_layout.labels[j] for j in np.flatnonzero(resting)]
    forecast = forecast_error(problem, solution, within, rng) if problem.forecast_layout else None
    return Assessment(np.array(found), float(np.mean(~inside)), collapsed, forecast)


def require_finite_value(problem: Problem, p: Named) -> None:
    """Refuse a problem in which some rule of thumb earns discounted rewards that never shrink.

    Each rule keeps the controls at one share of their ranges, and goes on beyond the region.
    """
    if (
        not isinstance(problem, BellmanProblem)
        or problem.horizon
        or problem.choice
        or problem.prices
    ):
        return
    noise = np.random.default_rng(0).standard_normal((_PATHS, _PERIODS, problem.noise_size))
    flows = np.asarray(_discounted_rewards(problem, p, noise))
    growing = (flows[..., _PERIODS // 2] > 0) & (flows[..., _PERIODS // 2] < flows[..., -1])
    if (growing & (flows[..., -1] > np.abs(flows[..., 0]))).all(1).any():
        raise ModelError(
            f"The value is infinite{describe(p)}: the agent can make the reward grow faster than "
            "it is discounted, as by saving nearly everything. No policy is best. Lower the "
            "discount factor or the return, or give the reward more curvature."
        )


@partial(jit, static=1)
def _discounted_rewards(problem: BellmanProblem, p: Named, noise: Array) -> Array:
    """[rule, path, period]."""

    def path(outputs: Array, shocks: Array) -> Array:
        def advance(carry: tuple[Named, Array], shock: Array) -> tuple[tuple[Named, Array], Array]:
            s, weight = carry
            c = problem.controls_from(outputs, s, p)
            onward = motion.advance(problem, s, c, shock, p)[0], weight * problem.discount_at(s, p)
            return onward, weight * problem.reward_at(s, c, p, {})

        return jax.lax.scan(advance, (problem.central_states(p), jnp.ones(())), shocks)[1]

    rules = np.outer(special.logit(_RULES_OF_THUMB), np.ones(len(problem.control_layout)))
    return jax.vmap(jax.vmap(path, (None, 0)), (0, None))(rules.clip(*problem.output_limits), noise)


def grid_places(problem: Problem, params: Named) -> np.ndarray:
    """A grid's one parameter value, as the `within` of `assess`."""
    return np.stack([problem.parameter_places(params)] * 2)


def require_finite(problem: Problem, what: str, at: np.ndarray, values: np.ndarray) -> None:
    """`values` has a row for each point, computed with each control mid-range."""
    if (failed := ~np.isfinite(values.reshape(len(at), -1)).all(1)).any():
        s, p = problem.unpack(at[failed.argmax()])
        raise ModelError(
            f"The {what} is NaN or infinite at {failed.mean():.1%} of the region, "
            f"as{describe(s | p)}, with each control mid-range. Choose controls that are feasible "
            "at any value in their range, such as a share of resources, or narrow the region. "
            f"{DIVISION}"
        )
