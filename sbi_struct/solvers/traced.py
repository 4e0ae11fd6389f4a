"""Solvers that run inside a simulation, at its own parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sbi_struct.core.errors import ModelError, Notice, missing_names, quoted
from sbi_struct.model import solutions
from sbi_struct.model.flags import flag
from sbi_struct.model.solutions import Accuracy, Visit
from sbi_struct.solvers import visits
from sbi_struct.solvers.arguments import select
from sbi_struct.solvers.assessment import error_table
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import BellmanProblem, Named, Problem
from sbi_struct.solvers.solution import Solution, value_function
from sbi_struct.solvers.storage import solves

Start = Callable[[Named], tuple[Named, Array | None]]  # one state's controls and value


class AtOneValue(Protocol):
    """A `GridSolver` or a `TracedSolver`."""

    def solution_at(self, problem: Problem, p: Named, start: Policy | None) -> Solution: ...


def checked_parameters(
    solver: AtOneValue, problem: Problem, params: Mapping[str, Any] | None, start: Policy | None
) -> Named:
    """The parameters, once a solver's arguments are known to fit."""
    if not isinstance(problem, Problem):
        raise ModelError(
            f"{type(solver).__name__} solves a BellmanProblem or an EulerProblem; got "
            f"{type(problem).__name__}."
        )
    if start is not None and not solves(start, problem):
        raise ModelError("start must be a Policy that was solved for the same problem.")
    return select({} if params is None else params, problem.parameter_layout, "params")


def traced_policy(
    solver: AtOneValue, problem: Problem, params: Mapping[str, Any], start: Policy | None
) -> Policy:
    """The policy from `solver`, or from the one that `ss.solver_error` has put in its place."""
    p, start = checked_parameters(solver, problem, params, start), start and start.in_use
    source = InSimulation(solver, problem, None if start is None or start.is_traced else start)
    solver = solutions.current.get().replacements.get(source, solver)
    return Policy(problem, solver.solution_at(problem, p, start), error_table(), [], solver=source)


@dataclass(frozen=True)
class InSimulation:
    """A solver that runs inside a simulator, as the model knows it."""

    solver: AtOneValue = field(compare=False)  # which a simulator may build anew in each call
    problem: Problem
    start: Policy | None = field(compare=False)

    @property
    def fingerprint(self) -> "InSimulation":
        return self

    def accuracy(self, seen: list[Visit]) -> Accuracy:
        return visits.accuracy(self.problem, seen)._replace(policy=self.start)


class TracedSolver(ABC):
    """The base class of your own method, such as an endogenous grid, for use inside `simulate`.

    Define `tables` and `controls` in JAX, and for a `BellmanProblem` also `value`. `solve_traced`
    then gives a `Policy`, which simulates panels, and whose errors are measured against the problem
    as it was stated. Define `finer` too, and `ss.solver_error` needs no `reference`.

    Example:
        class ClosedForm(ss.solvers.TracedSolver):
            def tables(self, problem, p, start):
                return 0.36 * p["beta"], True

            def controls(self, tables, s, p):
                return {"savings_rate": tables}
    """

    @abstractmethod
    def tables(self, problem: Any, p: Named, start: Start | None) -> tuple[Any, Any]:
        """Solve at the parameters `p`. Return any pytree of arrays, and whether it converged.

        If `solve_traced` got a `start`, then `start(s)` gives that policy's controls and value at
        one state. An `EulerProblem`'s value is None. `start` can be an argument of `jax.jit`.
        """

    @abstractmethod
    def controls(self, tables: Any, s: Named, p: Named) -> Named:
        """The continuous controls at one state. With a `Choice`, `s` holds the option too."""

    def value(self, tables: Any, s: Named, p: Named) -> Array:
        """The value at one state."""
        raise ModelError(f"{type(self).__name__} must define value, to solve a BellmanProblem.")

    def finer(self) -> "TracedSolver":
        """A more accurate solver of the same kind, such as one with half the grid's steps."""
        raise ModelError(
            f"{type(self).__name__} does not define finer, so there is no second solution. Define "
            "it, or give reference=, another solver."
        )

    def solve_traced(
        self, problem: Problem, params: Mapping[str, Any], *, start: Policy | None = None
    ) -> Policy:
        """The policy at `params`. The `Model` reports the simulations that did not converge."""
        return traced_policy(self, problem, params, start)

    def solution_at(self, problem: Problem, p: Named, start: Policy | None) -> Solution:
        begun: Any = start and jax.tree_util.Partial(_Started(start.problem), start.solution, p)
        found = self.tables(problem, p, begun)
        if not isinstance(found, tuple) or len(found) != 2 or jnp.shape(found[1]) != ():
            raise ModelError(
                f"{type(self).__name__}.tables must return a pair: the tables, and one truth value "
                "for whether they converged."
            )
        unconverged = Notice("solver-not-converged", f"{type(self).__name__} had not converged.")
        flag(unconverged, jnp.logical_not(found[1]))
        return OwnSolution(p, found[0], _Held(self))


@dataclass(frozen=True)
class _Started:
    """Straight from the solution, so that the model does not take the start for its policy."""

    problem: Problem

    def __call__(self, solution: Solution, p: Named, s: Named) -> tuple[Named, Array | None]:
        c = solution.controls(self.problem, s, p)
        if not isinstance(self.problem, BellmanProblem):
            return c, None
        return c, value_function(self.problem, solution, p)(s)


@dataclass(frozen=True)
class _Held:
    """A solver as part of the key of JAX's caches, whether or not its own class has a hash."""

    solver: TracedSolver = field(hash=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnSolution:
    """What a `TracedSolver` found, in the form that a `Policy` holds."""

    params: Named
    tables: Any
    held: _Held = field(metadata={"static": True})

    def controls(self, problem: Problem, s: Named, p: Named) -> Named:
        solver, shapes = self.held.solver, problem.control_layout.shapes
        c = solver.controls(self.tables, s, self.params)
        if lacking := missing_names(shapes, c if isinstance(c, Mapping) else []):
            raise ModelError(
                f"{type(solver).__name__}.controls must return a dict of {quoted(shapes)}; it "
                f"lacks {lacking}."
            )
        return {name: jnp.asarray(c[name], float).reshape(shape) for name, shape in shapes.items()}

    def value(self, problem: Problem, s: Named, p: Named) -> Array:
        return jnp.asarray(self.held.solver.value(self.tables, s, self.params), float)
