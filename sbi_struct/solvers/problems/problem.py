"""What every dynamic model states: its states, controls, shocks and law of motion."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import product
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.core.options import check_count
from sbi_struct.model import solutions
from sbi_struct.model.layout import Layout
from sbi_struct.model.tracing import explained
from sbi_struct.solvers.problems import chains, region
from sbi_struct.solvers.problems.bounds import LIMITS, bounded
from sbi_struct.solvers.problems.expectations import Quadrature, gauss_hermite
from sbi_struct.solvers.problems.region import Named, Ranges


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """What the user states, and what the solvers compute from it.

    `s`, `c` and `p` are the states, controls and parameters by name. A value's *place* is where it
    lies in its range, from -1 to 1. A *point* holds the places of the parameters and then those
    of the states. *Outputs* are a net's, one for each element of the controls.
    """

    parameters: Ranges
    states: Ranges | Callable[[Named], Ranges]
    controls: Ranges | Callable[[Named, Named], Ranges]
    transition: Callable[..., Mapping[str, Any]]
    shocks: Sequence[str] | Mapping[str, int | tuple[()]] = ()
    binding: Mapping[str, Literal["lower", "upper", "both"]] = field(default_factory=dict)

    parameter_layout: Layout = field(init=False, repr=False)
    state_layout: Layout = field(init=False, repr=False)
    control_layout: Layout = field(init=False, repr=False)
    shock_layout: Layout = field(init=False, repr=False)
    chain_sizes: dict[str, int] = field(init=False, repr=False)  # the number of values of each
    equation: ClassVar[str]  # its name in messages

    def __new__(cls, *_: Any, **__: Any) -> Self:
        """Known to models from the start, also if it is a copy or comes from another process."""
        solutions.problems.add(problem := super().__new__(cls))
        return problem

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        region.check_ranges("parameters", self.parameters)
        keep("parameter_layout", region.layout_of(self.parameters))
        keep("shock_layout", _shock_layout(self.shocks))
        for side in (0.0, -1.0, 1.0):
            p = self.parameters_at(np.full(self.n_parameters, side))
            with explained("states"):
                states = self.states(p) if callable(self.states) else self.states
            region.check_ranges("states", states, describe(p) * callable(self.states))
            keep("state_layout", region.layout_of(states))
            s = self.states_at(np.full(len(self.state_layout), side), p)
            controls = self.control_bounds(s, p)
            region.check_ranges("controls", controls, describe(s | p) * callable(self.controls))
        keep("control_layout", region.layout_of(controls))
        sizes = {k: len(v.values) for k, v in states.items() if isinstance(v, chains.MarkovChain)}
        keep("chain_sizes", sizes)
        if not controls or not states:
            raise ModelError(f"{type(self).__name__} needs at least one state and one control.")
        for other, names in (("control", controls), ("shock", self.shock_layout.shapes)):
            if twice := [k for k in (sizes if other == "shock" else states) if k in names]:
                raise ModelError(f"{quoted(twice)} is both a state and a {other}. Rename one.")
        _check_binding(self.binding, controls)

    @property
    def n_parameters(self) -> int:
        return len(self.parameter_layout)

    @property
    def point_size(self) -> int:
        return self.n_parameters + len(self.state_layout)

    def state_ranges(self, p: Named) -> Ranges:
        with explained("states"):
            ranges = region.as_arrays(self.states(p) if callable(self.states) else self.states)
            return {name: ranges[name] for name in self.state_layout.shapes}

    def control_bounds(self, s: Named, p: Named) -> Ranges:
        with explained("controls"):
            return self.controls(s, p) if callable(self.controls) else self.controls

    def parameters_at(self, places: Array | np.ndarray) -> Named:
        ranges = region.as_arrays(self.parameters)
        return region.from_unit(self.parameter_layout.split(places), ranges)

    def states_at(self, places: Array | np.ndarray, p: Named) -> Named:
        return region.from_unit(self.state_layout.split(places), self.state_ranges(p))

    def central_states(self, p: Named) -> Named:
        return self.states_at(np.zeros(len(self.state_layout)), p)

    def unpack(self, point: Array | np.ndarray) -> tuple[Named, Named]:
        """The states and the parameters at a point."""
        p = self.parameters_at(point[: self.n_parameters])
        return self.states_at(point[self.n_parameters :], p), p

    def parameter_places(self, p: Mapping[str, Any]) -> Array:
        return region.to_unit(p, region.as_arrays(self.parameters))

    def places(self, s: Named, p: Named) -> tuple[Array, Array]:
        """The two parts of a point."""
        return self.parameter_places(p), region.to_unit(s, self.state_ranges(p))

    def within(self, bounds: Ranges) -> np.ndarray:
        """Bounds on the parameters, as places [lower or upper, parameter] within their ranges."""
        ends = ({name: np.asarray(pair[side]) for name, pair in bounds.items()} for side in (0, 1))
        return np.stack([self.parameter_places(end) for end in ends]).clip(-1, 1)

    def flat_controls(self, c: Named) -> Array:
        return jnp.concatenate([c[name].ravel() for name in self.control_layout.shapes])

    def quadrature(self, nodes: int) -> Quadrature:
        return gauss_hermite(len(self.shock_layout), nodes)

    @property
    def output_limits(self) -> np.ndarray:
        """[lower or upper, control] for a net's outputs."""
        limits = np.empty((len(self.control_layout), 2))
        for name, place in self.control_layout.slices.items():
            limits[place] = LIMITS[self.binding.get(name)]
        return limits.T

    def controls_from(self, outputs: Array, s: Named, p: Named) -> Named:
        """The controls, from outputs within their limits."""
        bounds, named = self.control_bounds(s, p), self.control_layout.split(outputs)
        return {name: bounded(named[name], bounds[name], self.binding.get(name)) for name in named}

    def _moved(self, s: Named, c: Named, shocks: Array, chained: Named, p: Named) -> Named:
        with explained("transition"):
            moved = self.transition(s, c, self.shock_layout.split(shocks) | chained, p)
        wanted = [name for name in self.state_layout.shapes if name not in self.chain_sizes]
        if not isinstance(moved, Mapping) or set(moved) != set(wanted):
            lacking = missing_names(wanted, moved if isinstance(moved, Mapping) else [])
            raise ModelError(
                f"transition must return a dict of exactly the states {quoted(wanted)}"
                + (f"; it lacks {lacking}." if lacking else ".")
                + " A Markov chain moves by itself." * bool(self.chain_sizes)
            )
        following = {name: jnp.asarray(value, float) for name, value in moved.items()} | chained
        for name, shape in self.state_layout.shapes.items():
            if following[name].shape != shape:
                raise ModelError(
                    f"transition gives '{name}' the shape {following[name].shape}, and its range "
                    f"in states has the shape {shape}. Make them agree."
                )
        return {name: following[name] for name in self.state_layout.shapes}

    @property
    def chain_moves(self) -> int:
        """The ways in which the chains can move together."""
        return math.prod(self.chain_sizes.values())

    @property
    def noise_size(self) -> int:
        return len(self.shock_layout) + len(self.chain_sizes)

    def next_states(self, s: Named, c: Named, noise: Array, p: Named) -> Named:
        """`noise` has a standard normal for each shock and then for each chain."""
        ranges, size = self.state_ranges(p), len(self.shock_layout)
        draws = zip(self.chain_sizes, noise[size:], strict=True)
        chained = {name: chains.draw(ranges[name], s[name], normal) for name, normal in draws}
        return self._moved(s, c, noise[:size], chained, p)

    def outcomes(
        self, function: Callable[[Named], Any], s: Named, c: Named, shocks: Array, p: Named
    ) -> tuple[Any, Array]:
        """The function of next states as [row of shocks, move of the chains], and their chances.

        It runs within the same `vmap`s as the transition, so that work on a state that no shock
        touches is done once.
        """
        ranges = self.state_ranges(p)
        moves = np.array(list(product(*map(range, self.chain_sizes.values()))), int)
        chances, chained = jnp.ones(1), {}
        for name, move in zip(self.chain_sizes, moves.T, strict=True):
            chain = ranges[name]
            row = chain.probabilities[chains.position(chain, s[name])]
            chances = (chances[:, None] * row).ravel()
            chained[name] = chain.values[move]

        def given(shock: Array) -> Any:
            def reached(to: Named) -> Any:
                return function(self._moved(s, c, shock, to, p))

            return jax.vmap(reached, axis_size=len(moves))(chained)

        return jax.vmap(given)(shocks), chances

    def mean_over_chains(
        self, function: Callable[[Named], Any], s: Named, c: Named, shocks: Array, p: Named
    ) -> Any:
        """For each row of shocks, the function of next states, averaged over the chains."""
        found, chances = self.outcomes(function, s, c, shocks, p)

        def mean(values: Array) -> Array:
            if len(chances) > chains.FEW:
                return jnp.sum(jnp.moveaxis(values, 1, -1) * chances, -1)
            return reduce(jnp.add, (values[:, i] * chances[i] for i in range(len(chances))))

        return jax.tree.map(mean, found)

    def payoffs(self, s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Array:
        """Whatever else the problem states, as a vector."""
        raise NotImplementedError

    def probe(self, inputs: Array) -> Array:
        """All that the problem's functions give at one point, outputs and noise, end to end.

        A policy's file keeps these values to know its problem by, so they are part of format 1.
        """
        ends = np.cumsum([self.point_size, len(self.control_layout)])
        point, outputs, noise = jnp.split(inputs, ends)
        s, p = self.unpack(point)
        outputs = jnp.clip(outputs, *self.output_limits)
        c = self.controls_from(outputs, s, p)
        s_next = self.next_states(s, c, noise, p)
        payoffs = self.payoffs(s, c, s_next, self.controls_from(outputs, s_next, p), p)
        parts = jax.tree.leaves((p, self.state_ranges(p), c, s_next))
        return jnp.concatenate([*(part.ravel() for part in parts), payoffs])


def describe(values: Named) -> str:
    """For a message: ' at a=1, b=2'."""
    show = partial(np.array2string, precision=4, threshold=4)
    return " at " * bool(values) + ", ".join(f"{k}={show(np.array(v))}" for k, v in values.items())


def _shock_layout(shocks: Any) -> Layout:
    if not isinstance(shocks, Mapping):
        return Layout(dict.fromkeys([shocks] if isinstance(shocks, str) else shocks, ()))
    for name, size in shocks.items():
        if size != ():
            check_count(f"The length of shock '{name}'", size)
    return Layout({name: (size,) if size else () for name, size in shocks.items()})


def _check_binding(binding: Any, controls: Ranges) -> None:
    sides = ("lower", "upper", "both")
    if not isinstance(binding, Mapping) or any(side not in sides for side in binding.values()):
        raise ModelError(
            f"binding must be a dict from controls to 'lower', 'upper' or 'both'; got {binding!r}."
        )
    if unknown := missing_names(binding, controls):
        raise ModelError(f"binding names {unknown}, which is not a control.")
    for name, side in binding.items():
        for end, bound in zip(("lower", "upper"), controls[name], strict=True):
            if side in (end, "both") and region.is_infinite(bound):
                raise ModelError(
                    f"The {end} bound of '{name}' is infinite, so it cannot bind. Give the bound "
                    "in controls, or change binding."
                )
