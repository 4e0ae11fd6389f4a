"""A solved policy."""

import hashlib
import os
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.core import Tracer
from numpy.typing import ArrayLike

from sbi_struct.core import archive
from sbi_struct.core.compilation import simulator_jit
from sbi_struct.core.errors import ModelError, Notice
from sbi_struct.core.options import check_count
from sbi_struct.model import solutions
from sbi_struct.model.flags import Fault, flag
from sbi_struct.model.layout import Layout
from sbi_struct.model.solutions import Accuracy, Source, Visit
from sbi_struct.solvers import aggregates, panels, storage, visits
from sbi_struct.solvers.arguments import (
    agents_for,
    batch_shape,
    broadcast,
    check_series_names,
    checked_lengths,
    select,
)
from sbi_struct.solvers.assessment import collapse_note, forecast_note
from sbi_struct.solvers.problems import BellmanProblem, Named, Problem, region
from sbi_struct.solvers.solution import (
    Solution,
    fixed_params,
    prices,
    probabilities,
    value_function,
)
from sbi_struct.solvers.storage import Record

_BURN_INS, _LEAST_AGENTS = (100, 400, 1600), 30  # the last for a test of them
_UNSETTLED = (
    "The distribution of '{}' over the agents is still moving after {} periods of burn-in, so this "
    "is not the stationary panel. Pass a longer one, such as burn_in={}, or if the agents need not "
    "have settled, burn_in={}."
)
_OTHER_VALUE = (
    "Parameter '{}' differs from the one value that the grid was solved for. Solve the grid again, "
    "or use solve_traced or a policy net."
)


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
        self.fixed_params = fixed_params(solution)
        self.record, self._solver = record or Record(), solver

    def __repr__(self) -> str:
        kind = "Policy net" if self.fixed_params is None else "Policy on a grid"
        title = f"{kind}. Absolute {self.problem.equation} errors, held out:"
        table = self.errors.to_string(float_format="{:.1e}".format)
        notes = [collapse_note(self.record.collapsed)] if self.record.collapsed else []
        if self.record.forecast_error is not None:
            notes.append(forecast_note(self.record.forecast_error))
        unsaid = [note for note in notes if not any(note in one for one in self.warnings)]
        return "\n".join([title, table, *unsaid, *self.warnings])

    def __call__(self, states: Mapping[str, Any], params: Mapping[str, Any] | None = None) -> Named:
        """The controls. States and parameters may be arrays, which are broadcast together.

        With a `Choice`, each continuous control has a further axis for the option that is taken,
        and is NaN where that is not feasible.
        """
        c = self._apply(_controls, states, params)
        return {name: c[name] for name in self.problem.control_layout.shapes}

    def probabilities(
        self, states: Mapping[str, Any], params: Mapping[str, Any] | None = None
    ) -> Array:
        """The chance of each option of the problem's `Choice`, along a last axis."""
        if not self.problem.choice:
            raise ModelError("This problem has no discrete choice. Put a Choice in its controls.")
        return self._apply(_probabilities, states, params)

    def value(self, states: Mapping[str, Any], params: Mapping[str, Any] | None = None) -> Array:
        """The value function of a `BellmanProblem`, before any exit or taste shock."""
        if not isinstance(self.problem, BellmanProblem):
            raise ModelError("Euler equations give no value function. Solve a BellmanProblem.")
        return self._apply(_value, states, params)

    def prices(
        self,
        states: Mapping[str, Any],
        params: Mapping[str, Any] | None = None,
        *,
        controls: Mapping[str, Any] | None = None,
    ) -> Named:
        """The expected `prices` that a `BellmanProblem`'s reward gets.

        They are for the policy's own choice, or for `controls`. Those of a simulated path save
        finding its choices again.
        """
        if not isinstance(self.problem, BellmanProblem) or self.problem.prices is None:
            raise ModelError("This problem has no prices. State them in a BellmanProblem.")
        return self._apply(_prices, states, params, controls)

    def simulate(
        self,
        key: Array,
        params: Mapping[str, Any] | None,
        n: int,
        *,
        agents: int | None = None,
        burn_in: int | None = None,
        initial: Mapping[str, Any] | None = None,
        entrants: Mapping[str, Any] | None = None,
        lengths: ArrayLike | None = None,
        shocks: bool = False,
    ) -> Named:
        """`n` periods of states and controls by name, after `burn_in` more that are dropped.

        Leaving the region gives a warning, also when this runs inside a `Model`.

        Args:
            params: For a net, each may have a value for each agent.
            agents: For a panel [agent, period]. Each has shocks of its own, but for those that the
                problem lists as `common`, and any `aggregates` are those of the panel.
            burn_in: By default 100, or 0 with `ages`. A panel that has not settled by then gets
                more, or in compiled code is refused.
            initial: The first states, for all agents or for each. Those that it leaves out come
                from the problem's `initial`. If neither gives any, the centre of the region.
            entrants: The states at which an agent who exits is replaced, broadcast to
                [agent, burn_in + n]. Those left out carry over from the leaver. By default the
                initial states.
            lengths: The periods for which each agent is seen. Beyond those, and beyond the last
                age, every series is NaN and a further one, `observed`, is false.
            shocks: Whether to add the shocks that `transition` got at the end of each period.
        """
        policy, problem = self.in_use, self.in_use.problem
        check_count("n", n)
        check_count("burn_in", 0 if burn_in is None else burn_in, least=0)
        check_count("agents", 1 if agents is None else agents)
        check_series_names(problem, shocks, lengths is not None)
        p, batch = policy.params_from(params), () if agents is None else (agents,)
        seen_for = checked_lengths(lengths, batch, n)
        by_default = burn_in is None and not problem.horizon
        tested = by_default and not problem.common and (agents or 0) >= _LEAST_AGENTS
        for skipped in _BURN_INS if by_default else [burn_in or 0]:
            given = agents_for(problem, key, p, (*batch, skipped + n), initial, entrants)
            given = given._replace(lengths=seen_for)
            series, left, early = panels.simulate(problem, skipped, shocks, policy.solution, given)
            moving = {name: panels.unsettled(one) for name, one in early.items() if tested}
            # Compiled code has one length, and entrants are given for one.
            fixed = entrants is not None or any(isinstance(one, Tracer) for one in moving.values())
            if fixed or not any(moving.values()):
                break
        for name, condition in moving.items():
            flag(Fault(_UNSETTLED.format(name, skipped, 10 * skipped, skipped)), condition)
        policy._flag_outside(left, given.p)
        own = panels.own_axes(given.p, problem.parameter_layout)
        policy._report(series, {k: v if own[k] is None else v[:, None] for k, v in given.p.items()})
        names = [*problem.state_layout.shapes, *problem.control_layout.shapes]
        return {name: series[name] for name in dict.fromkeys([*names, *series])}

    def forecast_path(
        self, panel: Mapping[str, Any], params: Mapping[str, Any] | None = None
    ) -> Named:
        """The aggregates as the forecast alone carries them on, from a panel's first period.

        Their gap from the panel's own is the error of Den Haan (2010).
        """
        policy, problem = self.in_use, self.in_use.problem
        shared = {k: v for k, v in problem.state_layout.shapes.items() if k in problem.common}
        series = {name: rows[0] for name, rows in select(panel, Layout(shared), "panel").items()}
        return aggregates.believed_path(
            problem, policy.solution, series, policy.params_from(params)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `ss.load(path, problem)` opens."""
        archive.write(path, *self.packed())

    def packed(self) -> storage.Packed:
        return storage.packed(self.problem, self.solution, self.errors, self.warnings, self.record)

    @cached_property
    def fingerprint(self) -> str:
        """A name that only a copy of this policy shares."""
        arrays = *jax.tree.leaves(self.solution), self.errors
        return hashlib.sha256(b"".join(np.asarray(one).tobytes() for one in arrays)).hexdigest()

    @property
    def is_traced(self) -> bool:
        return self._solver is not None

    @property
    def in_use(self) -> "Policy":
        """This policy, or the one that a file or `ss.solver_error` has put in its place."""
        replacements = solutions.current.get().replacements
        if self.is_traced or not replacements:
            return self
        return replacements.get(self.fingerprint, self)

    def _report(self, s: Named, p: Named) -> None:
        """Tell any model that is watching of a call at these states."""
        if (seen := solutions.current.get().visits) is None:
            return
        problem, own = self.problem, seen.setdefault(self._solver or self, [])
        s = {name: s[name] for name in problem.state_layout.shapes}
        batch = batch_shape((s, problem.state_layout), (p, problem.parameter_layout))
        rows = _rows(s, batch), _rows(broadcast(p, problem.parameter_layout, batch), batch)
        visits.record(own, problem, self.solution if self._solver else None, *rows)

    def accuracy(self, seen: list[Visit]) -> Accuracy:
        """The errors and warnings for a model that was `seen` to call this policy."""
        own = self.solution, self.errors, self.warnings, self.record.tolerance
        return visits.accuracy(self.problem, seen, *own)._replace(policy=self)

    def params_from(self, params: Mapping[str, Any] | None) -> Named:
        """The problem's parameters among these, or without any, a grid's own."""
        given = (self.fixed_params or {}) if params is None else params
        return select(given, self.problem.parameter_layout, "params")

    def _apply(
        self,
        function: "_AtPoint",
        states: Mapping[str, Any],
        params: Mapping[str, Any] | None,
        controls: Mapping[str, Any] | None = None,
    ) -> Any:
        policy, problem = self.in_use, self.in_use.problem
        parameters, chosen = problem.parameter_layout, problem.control_layout
        if controls is None:
            controls, chosen = {}, Layout({})
        s, p = select(states, problem.state_layout, "states"), policy.params_from(params)
        c = select(controls, chosen, "controls")
        batch = batch_shape((s, problem.state_layout), (c, chosen), (p, parameters))
        shared = not batch_shape((p, parameters))  # so what follows from them is computed once
        s = broadcast(s, problem.state_layout, batch, "states")
        p = broadcast(p, parameters, () if shared else batch)
        policy._report(s, p)
        c = broadcast(c, chosen, batch, "controls")
        rows = _rows(s, batch), _rows(c, batch), p if shared else _rows(p, batch)
        found, left = _at_rows(problem, function, shared, policy.solution, *rows)
        policy._flag_outside(left, p)
        return jax.tree.map(lambda value: value.reshape(batch + value.shape[1:]), found)

    def _flag_outside(self, left: Named, p: Named) -> None:
        problem = self.problem
        beyond = (
            "left the region that was solved for, where the policy may be wrong. Widen its range "
            f"in the {type(problem).__name__} and solve again."
        )
        for name, ends in region.as_arrays(problem.parameters).items():
            if self.fixed_params is None:
                outside = region.outside(p[name], ends)
                flag(Notice("outside-region", f"Parameter '{name}' {beyond}"), outside)
            else:
                same = jnp.allclose(p[name], self.fixed_params[name], rtol=1e-6, atol=0)
                flag(Fault(_OTHER_VALUE.format(name)), ~same)
        for name in problem.state_layout.shapes:
            among = (
                "a value of its Markov chain"
                if name in problem.chain_sizes
                else "one of its values"
            )
            stray = f"is not {among}, and the nearest was used. Give one that is."
            fault = stray if name in problem.finite_sizes else beyond
            flag(Notice("outside-region", f"State '{name}' {fault}"), left[name])


def _rows(values: Named, batch: tuple[int, ...]) -> Named:
    return {name: value.reshape(-1, *value.shape[len(batch) :]) for name, value in values.items()}


_AtPoint = Callable[[Any, Solution, Named, Named, Named], Any]  # of the problem, solution, s, c, p


@partial(simulator_jit, static=3)
def _at_rows(
    problem: Problem,
    function: _AtPoint,
    shared: bool,
    solution: Solution,
    s: Named,
    c: Named,
    p: Named,
) -> tuple[Any, Named]:
    def at(s: Named, c: Named, p: Named) -> tuple[Any, Named]:
        return function(problem, solution, s, c, p), panels.outside(problem, s, p)

    found, left = jax.vmap(at, (0, 0, None if shared else 0))(s, c, p)
    return found, jax.tree.map(jnp.any, left)


def _by_option(problem: Problem, function: Callable[[Named], Named], s: Named, p: Named) -> Named:
    """With a `Choice`, along a first axis of options, and NaN where one is not feasible."""
    if not problem.choice:
        return function(s)
    found, feasible = problem.over_options(function, s, p), problem.feasible(s, p)
    return jax.tree.map(lambda x: jnp.where(feasible, x.T, np.nan).T, found)


def _controls(problem: Problem, solution: Solution, s: Named, _: Named, p: Named) -> Named:
    return _by_option(problem, partial(solution.controls, problem, p=p), s, p)


def _prices(problem: BellmanProblem, solution: Solution, s: Named, c: Named, p: Named) -> Named:
    return _by_option(problem, partial(prices, problem, solution, c, p=p), s, p)


def _value(problem: BellmanProblem, solution: Solution, s: Named, _: Named, p: Named) -> Array:
    return value_function(problem, solution, p)(s)


def _probabilities(
    problem: BellmanProblem, solution: Solution, s: Named, _: Named, p: Named
) -> Array:
    return probabilities(problem, solution, s, p)
