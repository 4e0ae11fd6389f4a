"""What every dynamic model states: its states, controls, shocks and law of motion."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self, TypeVar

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
from sbi_struct.solvers.problems.chains import Choice, Discrete, MarkovChain
from sbi_struct.solvers.problems.expectations import Quadrature, gauss_hermite
from sbi_struct.solvers.problems.horizon import Horizon
from sbi_struct.solvers.problems.region import Named, Ranges, describe

Tree = TypeVar("Tree")  # of arrays

SIDES = (0.0, -1.0, 1.0)  # the places at which a statement is checked


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem(ABC):
    """What `EulerProblem` and `BellmanProblem` share: the user's fields, and their shapes.

    `s`, `c` and `p` are the states, controls and parameters by name. A value's *place* is where it
    lies in its range, from -1 to 1. A *point* holds the places of the parameters and then those
    of the states. *Outputs* are a net's, one for each element of the continuous controls.

    Within the solvers, the option taken in a discrete choice counts as a state: `s` holds it, and
    all else is conditional on it. The user's functions find it in `c`.
    """

    parameters: Ranges
    states: Ranges | Callable[[Named], Ranges]
    controls: Ranges | Callable[[Named, Named], Ranges]
    transition: Callable[..., Mapping[str, Any]]
    shocks: Sequence[str] | Mapping[str, int | tuple[()] | Discrete] = ()
    binding: Mapping[str, Literal["lower", "upper", "both"]] = field(default_factory=dict)
    ages: int | Sequence[float] | None = None
    profiles: Any = None
    initial: Mapping[str, Any] | Callable[[Array, Named], Mapping[str, Any]] | None = None
    permanent: Sequence[str] = ()
    common: Sequence[str] = ()
    aggregates: Callable[[Named, Named], Mapping[str, Any]] | None = None

    equation: ClassVar[str]  # its name in messages
    parameter_layout: Layout = field(init=False, repr=False)
    state_layout: Layout = field(init=False, repr=False)
    control_layout: Layout = field(init=False, repr=False)  # of the continuous controls
    shock_layout: Layout = field(init=False, repr=False)  # of the normal shocks
    forecast_layout: Layout = field(init=False, repr=False)  # aggregates that a solver forecasts
    discrete_shocks: dict[str, Discrete] = field(init=False, repr=False)
    # The number of values of each Markov chain, and of each finite state, chains included.
    chain_sizes: dict[str, int] = field(init=False, repr=False)
    finite_sizes: dict[str, int] = field(init=False, repr=False)
    horizon: Horizon | None = field(init=False, repr=False)
    choice: str | None = field(init=False, repr=False)  # its name
    options: np.ndarray = field(init=False, repr=False)  # its values

    def __new__(cls, *_: object, **__: object) -> Self:
        """Known to models from the start, also if it is a copy or comes from another process."""
        solutions.problems.add(problem := super().__new__(cls))
        return problem

    def keep(self, **derived: Any) -> None:
        for name, value in derived.items():
            object.__setattr__(self, name, value)

    def __post_init__(self) -> None:
        region.check_ranges("parameters", self.parameters)
        normal, discrete = _shocks(self.shocks)
        self.keep(parameter_layout=region.layout_of(self.parameters), forecast_layout=Layout({}))
        self.keep(shock_layout=normal, discrete_shocks=discrete)
        self.keep(horizon=Horizon.of(self.ages, self.profiles), choice=None, options=np.zeros(0))
        self.keep(permanent=_names(self.permanent), common=_names(self.common))
        for side in SIDES:
            p = self.parameters_at(np.full(self.n_parameters, side))
            states = self._stated_states(p)
            region.check_ranges("states", states, describe(p) if callable(self.states) else "")
            self.keep(state_layout=region.layout_of(states))
            s = self.states_at(np.full(len(self.state_layout), side), p)
            self._find_choice(s, p)
            for taken in self.with_each_option(s):
                controls = self.control_bounds(taken, p)
                where = describe(taken | p) if callable(self.controls) else ""
                region.check_ranges("controls", controls, where)
        finite = {k: len(v.values) for k, v in states.items() if isinstance(v, chains.Finite)}
        chained = {k: size for k, size in finite.items() if isinstance(states[k], MarkovChain)}
        self.keep(control_layout=region.layout_of(controls))
        self.keep(chain_sizes=chained, finite_sizes=finite)
        if not (controls or self.choice) or not states:
            raise ModelError(f"{type(self).__name__} needs at least one state and one control.")

    def _stated_states(self, p: Named) -> Any:
        with explained("states"):
            states = self.states(p) if callable(self.states) else self.states
        if not self.horizon or not isinstance(states, Mapping):
            return states
        if "age" in states:
            raise ModelError("With ages, 'age' is a state already. Leave it out of states.")
        return {"age": self.horizon.state, **states}

    def _stated_controls(self, s: Named, p: Named) -> Any:
        with explained("controls"):
            return self.controls(self.shown(s)[0], p) if callable(self.controls) else self.controls

    def _find_choice(self, s: Named, p: Named) -> None:
        controls = self._stated_controls(s, p)
        listed = controls.items() if isinstance(controls, Mapping) else ()
        if len(found := {k: v for k, v in listed if isinstance(v, Choice)}) > 1:
            raise ModelError(
                f"{quoted(found)} are each a Choice. Join them into one, with an option for each "
                "combination, since each combination needs a taste shock of its own."
            )
        for name, choice in found.items():
            options = chains.check_values(f"The choice '{name}'", choice.values)
            if self.choice and not np.array_equal(options, self.options):
                raise ModelError(
                    f"The values of the choice '{name}' vary with the states or parameters. List "
                    "them all, and say which are open in feasible."
                )
            self.keep(choice=name, options=options)
            scale, feasible = self.taste_scale(s, p), self.feasible(s, p)
            if scale.shape or not 0 <= scale < np.inf:
                raise ModelError(
                    f"The scale of the choice '{name}' is {scale}{describe(s | p)}. Give one "
                    "number that is not negative."
                )
            if feasible.shape != options.shape or not feasible.any():
                raise ModelError(
                    f"feasible of the choice '{name}' is {feasible}{describe(s | p)}. Give a truth "
                    f"value for each of its {len(options)} options, and leave one open."
                )

    @property
    def n_parameters(self) -> int:
        return len(self.parameter_layout)

    @property
    def point_size(self) -> int:
        return self.n_parameters + len(self.state_layout)

    @property
    def draw_sizes(self) -> dict[str, int]:
        """The number of values of each Markov chain and each `Discrete` shock."""
        return self.chain_sizes | {k: len(v.values) for k, v in self.discrete_shocks.items()}

    @property
    def joint_draws(self) -> int:
        """The ways in which those can fall together."""
        return math.prod(self.draw_sizes.values())

    @property
    def noise_size(self) -> int:
        """The standard normals that a period takes: for the shocks, the draws and any choice."""
        return len(self.shock_layout) + len(self.draw_sizes) + bool(self.choice)

    def shown(self, s: Named, c: Named | None = None) -> tuple[Named, Named]:
        """The states and controls as the user's functions get them."""
        s, c = dict(s), dict(c or {})
        if self.choice in s:
            c[self.choice] = s.pop(self.choice)
        return s | (self.horizon.profiles_at(s) if self.horizon else {}), c

    def state_ranges(self, p: Named) -> dict[str, Any]:
        with explained("states"):
            ranges = region.as_arrays(self._stated_states(p))
            return {name: ranges[name] for name in self.state_layout.shapes}

    def control_bounds(self, s: Named, p: Named) -> Ranges:
        """Of the continuous controls."""
        controls = self._stated_controls(s, p)
        if not self.choice:
            return controls
        option = s.get(self.choice, jnp.asarray(self.options[0]))
        with explained("controls"):
            ranges = {k: v for k, v in controls.items() if k != self.choice}
            return {k: v(option) if callable(v) else v for k, v in ranges.items()}

    def taste_scale(self, s: Named, p: Named) -> Array:
        return jnp.asarray(self._stated_controls(s, p)[self.choice].scale, float)

    def feasible(self, s: Named, p: Named) -> Array:
        given = self._stated_controls(s, p)[self.choice].feasible
        return jnp.ones(len(self.options), bool) if given is None else jnp.asarray(given) != 0

    def option(self, s: Named) -> Array:
        """The index of the option that `s` holds."""
        return chains.position(Discrete(self.options), s[str(self.choice)])

    def with_each_option(self, s: Named) -> list[Named]:
        return [s | {str(self.choice): jnp.asarray(value)} for value in self.options] or [s]

    def over_options(self, function: Callable[[Named], Tree], s: Named, p: Named) -> Tree:
        """`function(s)` for each option, stacked.

        An open option stands in for any that is not, which might give NaN and spoil gradients.
        """
        feasible, options = self.feasible(s, p), jnp.asarray(self.options)
        if self._stated_controls(s, p)[self.choice].feasible is not None:
            options = jnp.where(feasible, options, options[feasible.argmax()])
        return jax.vmap(lambda option: function(s | {str(self.choice): option}))(options)

    def parameters_at(self, places: Array | np.ndarray) -> Named:
        ranges = region.as_arrays(self.parameters)
        return region.from_unit(self.parameter_layout.split(places), ranges)

    def states_at(self, places: Array | np.ndarray, p: Named) -> Named:
        return region.from_unit(self.state_layout.split(places), self.state_ranges(p))

    def central_states(self, p: Named) -> Named:
        return self.states_at(np.zeros(len(self.state_layout)), p)

    def stated_initial(self, key: Array, p: Named) -> Named:
        """The states that `initial` gives one agent."""
        with explained("initial"):
            given = self.initial(key, p) if callable(self.initial) else self.initial or {}
            shapes = self.state_layout.shapes
            if unknown := missing_names(given, shapes):
                raise ModelError(f"initial names {unknown}, which is not a state.")
            return {k: jnp.broadcast_to(jnp.asarray(v, float), shapes[k]) for k, v in given.items()}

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
        return jnp.concatenate([jnp.zeros(0), *(c[k].ravel() for k in self.control_layout.shapes)])

    @property
    def output_limits(self) -> np.ndarray:
        """[lower or upper, control] for a net's outputs."""
        limits = np.empty((len(self.control_layout), 2))
        for name, place in self.control_layout.slices.items():
            limits[place] = region.OUTPUT_LIMITS[self.binding.get(name)]
        return limits.T

    def controls_from(self, outputs: Array, s: Named, p: Named) -> Named:
        """The controls, from outputs within their limits."""
        bounds, named = self.control_bounds(s, p), self.control_layout.split(outputs)
        return {k: region.bounded(named[k], bounds[k], self.binding.get(k)) for k in named}

    def mid_controls(self, s: Named, p: Named) -> Named:
        return self.controls_from(jnp.zeros(len(self.control_layout)), s, p)

    def quadrature(self, nodes: int) -> Quadrature:
        return gauss_hermite(len(self.shock_layout), nodes)

    def aggregates_of(self, panel: Named, p: Named) -> Named:
        """The aggregate states, from the states of all agents."""
        assert self.aggregates is not None
        with explained("aggregates"):
            totals = {k: jnp.asarray(v, float) for k, v in self.aggregates(panel, p).items()}
        shapes = self.state_layout.shapes
        shared = [name for name in self.common if name in shapes and name not in self.finite_sizes]
        if unknown := missing_names(totals, shared):
            raise ModelError(
                f"aggregates gives {unknown}. Make it a state with a range, and list it in common."
            )
        if wrong := [name for name, total in totals.items() if total.shape != shapes[name]]:
            raise ModelError(
                f"aggregates gives {quoted(wrong)} another shape than its range has. Each state "
                "that it gets has a first axis for the agents: sum or average over that."
            )
        return totals

    @abstractmethod
    def payoffs(
        self, s: Named, c: Named, s_next: Named, c_next: Named, p: Named, e: Named
    ) -> Array:
        """Whatever else the problem states, as a vector by which a file knows it."""


def needs(function: Any, count: int) -> bool:
    """Whether a function cannot be called with fewer than `count` arguments."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return False
    positional = [one for one in signature.parameters.values() if one.kind < one.VAR_POSITIONAL]
    return sum(one.default is one.empty for one in positional) >= count


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _shocks(shocks: Any) -> tuple[Layout, dict[str, Discrete]]:
    """The normal ones, and the others."""
    if not isinstance(shocks, Mapping):
        return Layout(dict.fromkeys(_names(shocks), ())), {}
    normal, discrete = {}, {}
    for name, given in shocks.items():
        if isinstance(given, Discrete):
            if given.probabilities is None:
                raise ModelError(f"The shock '{name}' needs probabilities beside its values.")
            values = chains.check_values(f"The shock '{name}'", given.values)
            discrete[name] = Discrete(values, given.probabilities)
            continue
        if given != ():
            check_count(f"The length of shock '{name}'", given)
        normal[name] = (given,) if given else ()
    return Layout(normal), discrete
