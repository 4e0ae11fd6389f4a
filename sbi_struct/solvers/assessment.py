"""Judging a solution at points that it was not fitted to."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from sbi_struct._compile import jit
from sbi_struct.model.errors import ModelError
from sbi_struct.solvers import points
from sbi_struct.solvers.bellman_problem import BellmanProblem
from sbi_struct.solvers.expectations import Quadrature, checking_rule
from sbi_struct.solvers.problem import Problem, describe
from sbi_struct.solvers.solution import Solution

_MOST_POINTS, _LEAST_POINTS = 4096, 256
_EVALUATIONS = 2**21
POOR_ERROR = 1e-3
_MOST_OUTSIDE = 0.001


class Assessment(NamedTuple):
    errors: np.ndarray  # [simulated or region, summary]
    outside: float  # the share of simulated states

    @property
    def table(self) -> pd.DataFrame:
        return error_table(self.errors)

    def warnings(self, problem: Problem, remedy: str, tolerance: float = POOR_ERROR) -> list[str]:
        found = []
        if not self.errors[0, 0] < tolerance:
            found.append(
                f"The mean {equation(problem)} error on simulated states is "
                f"{self.errors[0, 0]:.1e}, so the policy is not an accurate solution. {remedy}"
            )
        if self.outside > _MOST_OUTSIDE:
            found.append(
                f"{self.outside:.1%} of simulated states lie outside the region that was solved "
                "for, where the policy may be wrong. Widen the ranges in states."
            )
        return found


def error_table(errors: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(errors, ["simulated", "region"], ["mean", "median", "99%", "max"])


def equation(problem: Problem) -> str:
    return "Bellman" if isinstance(problem, BellmanProblem) else "Euler"


@partial(jit, static_argnums=0)
def _errors(
    problem: Problem, solution: Solution, at: Array, shocks: Array, weights: Array
) -> Array:
    rule = Quadrature(shocks, weights)  # type: ignore[arg-type]
    size = int(np.clip(4096 // _outcomes(problem, rule), 1, 256))
    return jax.lax.map(
        lambda point: solution.errors(problem, rule, *problem._unpack(point)),
        at,
        batch_size=2 ** int(np.log2(size)),
    )


def errors_at(problem: Problem, solution: Solution, at: np.ndarray) -> np.ndarray:
    """[point, equation], with the rule that judges a solver's default one."""
    rule = checking_rule(len(problem._e), 5, np.random.default_rng(0))
    return np.asarray(_errors(problem, solution, at, rule.points, rule.weights))


def _outcomes(problem: Problem, rule: Quadrature) -> int:
    tried = 16 * len(problem._c) if isinstance(problem, BellmanProblem) else 1
    return len(rule) * problem._moves * tried


def assess(
    problem: Problem,
    solution: Solution,
    nodes: int,
    rng: np.random.Generator,
    within: np.ndarray | None = None,
) -> Assessment:
    """Over the parameters' ranges, or `within` a part of them, as for `points.confined`."""
    rule = checking_rule(len(problem._e), nodes, rng)
    count = np.clip(_EVALUATIONS // _outcomes(problem, rule), _LEAST_POINTS, _MOST_POINTS)
    box = points.uniform(problem, 2 ** int(np.log2(count)), rng, within)
    simulated = points.visited(problem, solution, box, rng)
    sizes = [
        np.abs(np.asarray(_errors(problem, solution, at, rule.points, rule.weights)))
        for at in (simulated, box)
    ]
    sizes = [np.where(np.isnan(e), np.inf, e) for e in sizes]
    errors = np.array([[e.mean(), *np.quantile(e, [0.5, 0.99, 1], method="higher")] for e in sizes])
    within = np.abs(simulated[:, len(problem._p) :]) <= 1 + 1e-6
    return Assessment(errors, float(np.mean(~within.all(1))))


def require_finite(problem: Problem, what: str, at: np.ndarray, values: np.ndarray) -> None:
    """`values` has a row for each point, computed with each control mid-range."""
    if (failed := ~np.isfinite(values.reshape(len(at), -1)).all(1)).any():
        s, p = problem._unpack(at[failed.argmax()])
        raise ModelError(
            f"The {what} is NaN or infinite at {failed.mean():.1%} of the region, as"
            f"{describe(s | p)}, with each control mid-range. Choose controls that are feasible at "
            "any value in their range, such as a share of resources, or narrow the region."
        )
