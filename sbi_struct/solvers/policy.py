"""A solved policy."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.core.errors import ModelError, missing_names
from sbi_struct.core.options import check_count
from sbi_struct.model import solutions
from sbi_struct.model.flags import flag
from sbi_struct.model.layout import Layout
from sbi_struct.model.solutions import Accuracy, Source, Visit
from sbi_struct.solvers import storage, visits
from sbi_struct.solvers.assessment import collapse_note
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.problems import Named, Problem, region
from sbi_struct.solvers.solution import Solution, path, prices
from sbi_struct.solvers.storage import Record


class Policy:
    """Controls as a function of states and parameters. A solver's `solve` makes one.

    Its methods can be traced, batched and differentiated. `params` may be left out if the policy
    is for one parameter value, as a grid's is.

    Attributes:
        problem: The problem that was solved.
        errors: Absolute Euler or Bellman errors at held-out points, on `simulated` states and
            over the whole `region`, with other quadrature points than the solver used.
        warnings: What to know before relying on the policy.

    Example:
        controls = policy({"log_z": 0.0, "log_k": -1.7}, {"beta": 0.95, "rho": 0.8})
        series = policy.simulate(jax.random.key(0), {"beta": 0.95, "rho": 0.8}, n=200)
    """

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        errors: pd.DataFrame,
        warnings: list[str],
        record: Record | None = None,
        solver: Source | None = None,
    ) -> None:
        """`solver` is given for a policy that was solved inside a simulation."""
        self.problem, self.errors, self.warnings = problem, errors, warnings
        self.solution = solution
        self.fixed_params = solution.params if isinstance(solution, GridSolution) else None
        self.record, self._solver = record or Record(), solver

    def __repr__(self) -> str:
        kind = "Policy net" if self.fixed_params is None else "Policy on a grid"
        title = f"{kind}. Absolute {self.problem.equation} errors, held out:"
        table = self.errors.to_string(float_format="{:.1e}".format)
        note = collapse_note(collapsed) if (collapsed := list(self.record.collapsed)) else ""
        said = not note or any(note in message for message in self.warnings)
        return "\n".join([title, table, *[note] * (not said), *self.warnings])

    def __call__(self, states: Mapping[str, Any], params: Mapping[str, Any] | None = None) -> Named:
        """The controls. States and parameters may be arrays, which are broadcast together."""
        c = self._apply("controls", states, params)
        return {name: c[name] for name in self.problem.control_layout.shapes}

    def value(self, states: Mapping[str, Any], params: Mapping[str, Any] | None = None) -> Array:
        """The value function of a `BellmanProblem`, before any choice to exit."""
        if not hasattr(self.solution, "value"):
            raise ModelError("Euler equations give no value function. Solve a BellmanProblem.")
        return self._apply("value", states, params)

    def prices(self, states: Mapping[str, Any], params: Mapping[str, Any] | None = None) -> Named:
        """The expected `prices` that a `BellmanProblem`'s reward gets at the policy's choice."""
        if getattr(self.problem, "prices", None) is None:
            raise ModelError("This problem has no prices. State them in a BellmanProblem.")
        return self._apply("prices", states, params)

    def simulate(
        self,
        key: Array,
        params: Mapping[str, Any] | None,
        n: int,
        *,
        agents: int | None = None,
        burn_in: int = 100,
        initial: Mapping[str, Any] | None = None,
        entrants: Mapping[str, Any] | None = None,
    ) -> Named:
        """`n` periods of states and controls by name, after `burn_in` more that are dropped.

        With `agents`, a panel [agent, period] in which each has shocks of its own. Paths start
        from the `initial` states, by default the centre of the region. Leaving that region gives
        a warning, also when this runs inside a `Model`.

        An agent who exits is replaced at the initial states, or at those in `entrants`, which are
        broadcast to [agent, burn_in + n]. States that it leaves out carry over from the leaver.
        """
        if (other := self._replacement) is not None:
            options: Any = {"burn_in": burn_in, "initial": initial, "entrants": entrants}
            return other.simulate(key, params, n, agents=agents, **options)
        check_count("n", n)
        check_count("burn_in", burn_in, least=0)
        check_count("agents", 1 if agents is None else agents)
        problem, states = self.problem, self.problem.state_layout
        batch = () if agents is None else (agents,)
        p = _broadcast(self.params_from(params), problem.parameter_layout, ())
        initial = problem.central_states(p) if initial is None else initial
        start = _broadcast(initial, states, batch, "initial")
        shape = (*batch, burn_in + n, problem.noise_size)
        noise = jax.random.normal(key, shape, jnp.float32).astype(float)
        if entrants is not None:
            if getattr(problem, "exit_value", None) is None:
                raise ModelError(
                    "entrants replace agents who exit. Give the problem an exit_value."
                )
            if unknown := missing_names(entrants, states.shapes):
                raise ModelError(f"entrants names {unknown}, which is not a state.")
            given = Layout({name: states.shapes[name] for name in entrants})
            entrants = _broadcast(entrants, given, shape[:-1], "entrants")
        series = _paths(problem, burn_in, self.solution, p, start, noise, entrants)
        self._flag_outside(_left(problem, series, p), p)
        self._report(series, p)
        names = [*states.shapes, *problem.control_layout.shapes]
        return {name: series[name] for name in dict.fromkeys([*names, *series])}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `ss.load(path, problem)` opens."""
        storage.save(path, self.problem, self._contents())

    @property
    def _replacement(self) -> "Policy | None":
        return solutions.current.get().replacements.get(self)

    def _report(self, s: Named, p: Named) -> None:
        """Tell any model that is watching of a call at these states."""
        if (seen := solutions.current.get().visits) is None:
            return
        problem, own = self.problem, seen.setdefault(self._solver or self, [])
        s = {name: s[name] for name in problem.state_layout.shapes}
        batch = _batch_shape((s, problem.state_layout), (p, problem.parameter_layout))
        rows = _rows(s, batch), _rows(_broadcast(p, problem.parameter_layout, batch), batch)
        visits.record(own, problem, self.solution if self._solver else None, *rows)

    def accuracy(self, seen: list[Visit]) -> Accuracy:
        """The errors and warnings for a model that was `seen` to call this policy."""
        return visits.accuracy(self.problem, seen, self._contents())

    def _contents(self) -> storage.Contents:
        return self.solution, self.errors, self.warnings, self.record

    def params_from(self, params: Mapping[str, Any] | None) -> Named:
        """The problem's parameters among these, or without any, a grid's own."""
        given = (self.fixed_params or {}) if params is None else params
        return select(given, self.problem.parameter_layout, "params")

    def _apply(self, method: str, states: Mapping[str, Any], params: Any) -> Any:
        if (other := self._replacement) is not None:
            return other._apply(method, states, params)
        problem, parameters = self.problem, self.problem.parameter_layout
        s, p = select(states, problem.state_layout, "states"), self.params_from(params)
        batch = _batch_shape((s, problem.state_layout), (p, parameters))
        shared = not _batch_shape((p, parameters))  # so what follows from them is computed once
        s = _broadcast(s, problem.state_layout, batch, "states")
        p = _broadcast(p, parameters, () if shared else batch)
        self._report(s, p)
        rows = _rows(s, batch), p if shared else _rows(p, batch)
        found, left = _at_rows(problem, method, shared, self.solution, *rows)
        self._flag_outside(left, p)
        return jax.tree.map(lambda value: value.reshape(batch + value.shape[1:]), found)

    def _flag_outside(self, left: Named, p: Named) -> None:
        advice = (
            "left the region that was solved for, where the policy may be wrong. Widen its range "
            f"in the {type(self.problem).__name__} and solve again."
        )
        for name, ends in region.as_arrays(self.problem.parameters).items():
            if self.fixed_params is None:
                flag(f"Parameter '{name}' {advice}", region.outside(p[name], ends))
            else:
                flag(
                    f"Parameter '{name}' differs from the one value that the grid was solved for, "
                    "so the policy is wrong. Solve the grid again, or use a policy net.",
                    ~jnp.allclose(p[name], self.fixed_params[name], rtol=1e-6, atol=0),
                )
        stray = "is not a value of its Markov chain, and the nearest was used. Give one that is."
        for name in self.problem.state_layout.shapes:
            fault = stray if name in self.problem.chain_sizes else advice
            flag(f"State '{name}' {fault}", left[name])


def _rows(values: Named, batch: tuple[int, ...]) -> Named:
    return {name: value.reshape(-1, *value.shape[len(batch) :]) for name, value in values.items()}


def _left(problem: Problem, s: Named, p: Named) -> Named:
    return {name: region.outside(s[name], entry) for name, entry in problem.state_ranges(p).items()}


@partial(simulator_jit, static=3)
def _at_rows(problem: Any, method: str, shared: bool, solution: Any, s: Named, p: Named) -> Any:
    def at(s: Named, p: Named) -> Any:
        function = partial(prices, solution) if method == "prices" else getattr(solution, method)
        return function(problem, s, p), _left(problem, s, p)

    found, left = jax.vmap(at, (0, None if shared else 0))(s, p)
    return found, jax.tree.map(jnp.any, left)


@partial(simulator_jit, static=2)
def _paths(
    problem: Problem, burn_in: int, solution: Solution, p: Named, start: Named, *given: Any
) -> Named:
    """`path` for one agent or many, which is `given` the noise and the entrants."""

    def one(start: Named, *given: Any) -> Named:
        return jax.tree.map(lambda x: x[burn_in:], path(problem, solution, start, p, *given))

    return jax.vmap(one)(start, *given) if given[0].ndim == 3 else one(start, *given)


def select(given: Mapping[str, Any], layout: Layout, argument: str) -> Named:
    """The layout's names from what the user gave as this `argument`, as arrays."""
    if not hasattr(given, "keys"):
        raise ModelError(f"{argument} must be a dict by name; got {type(given).__name__}.")
    if missing := missing_names(layout.shapes, given.keys()):
        raise ModelError(f"{argument} lacks {missing}, which the policy needs.")
    return {name: jnp.asarray(given[name], float) for name in layout.shapes}


def _batch_shape(*groups: tuple[Named, Layout]) -> tuple[int, ...]:
    shapes = {
        name: value.shape[: max(value.ndim - len(layout.shapes[name]), 0)]
        for values, layout in groups
        for name, value in values.items()
    }
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ModelError(
            f"The states and parameters cannot be broadcast together: their shapes are {shapes}."
        ) from None


def _broadcast(
    given: Mapping[str, Any], layout: Layout, batch: tuple[int, ...], argument: str = "params"
) -> Named:
    values, spread = select(given, layout, argument), {}
    for name, shape in layout.shapes.items():
        try:
            spread[name] = jnp.broadcast_to(values[name], batch + shape)
        except ValueError:
            raise ModelError(
                f"'{name}' in {argument} has the shape {values[name].shape}, and the policy needs "
                f"{batch + shape} or one that broadcasts to it."
            ) from None
    return spread
