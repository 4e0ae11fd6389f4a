"""What every dynamic model states: its states, controls, shocks and law of motion."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.core.options import check_count
from sbi_struct.model.layout import Layout
from sbi_struct.model.tracing import explained
from sbi_struct.solvers.problems import chains, region
from sbi_struct.solvers.problems.bounds import LIMITS, bounded
from sbi_struct.solvers.problems.chains import Choice, Discrete, MarkovChain
from sbi_struct.solvers.problems.horizon import Horizon
from sbi_struct.solvers.problems.region import Named, Ranges

SIDES = (0.0, -1.0, 1.0)  # the places at which a statement is checked


@dataclass(frozen=True, kw_only=True, eq=False)
class Statement:
    """The user's fields, their names and shapes, and the maps between values and places.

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
            region.check_ranges("states", states, describe(p) * callable(self.states))
            self.keep(state_layout=region.layout_of(states))
            s = self.states_at(np.full(len(self.state_layout), side), p)
            self._find_choice(s, p)
            for taken in self.with_each_option(s):
                controls, where = self.control_bounds(taken, p), describe(taken | p)
                region.check_ranges("controls", controls, where * callable(self.controls))
        finite = {k: len(v.values) for k, v in states.items() if isinstance(v, chains.Finite)}
        chained = {k: size for k, size in finite.items() if isinstance(states[k], MarkovChain)}
        self.keep(control_layout=region.layout_of(controls))
        self.keep(chain_sizes=chained, finite_sizes=finite)
        if not (controls or self.choice) or not states:
            raise ModelError(f"{type(self).__name__} needs at least one state and one control.")
        self._check_names()
        _check_binding(self.binding, controls)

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

    def _check_names(self) -> None:
        states, shocks = (
            self.state_layout.shapes,
            [*self.shock_layout.shapes, *self.discrete_shocks],
        )
        profiles = self.horizon.profiles if self.horizon else {}
        for other, names, among in (
            ("control", [*self.control_layout.shapes, self.choice], states),
            ("shock", shocks, self.chain_sizes),
            ("profile", profiles, states),
        ):
            if twice := [name for name in among if name in names]:
                raise ModelError(f"{quoted(twice)} is both a state and a {other}. Rename one.")
        lasting = [
            k for k in states if k not in self.chain_sizes and (k != "age" or not self.horizon)
        ]
        if unknown := missing_names(self.permanent, lasting):
            raise ModelError(
                f"permanent names {unknown}, which is not a state with a range or Discrete values."
            )
        if unknown := missing_names(self.common, [*states, *shocks]):
            raise ModelError(f"common names {unknown}, which is neither a state nor a shock.")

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

    def over_options(self, function: Callable[[Named], Any], s: Named, p: Named) -> Any:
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

    def initial_states(self, key: Array, p: Named) -> Named:
        """Those that `initial` gives one agent, and the first age."""
        with explained("initial"):
            given = self.initial(key, p) if callable(self.initial) else self.initial or {}
            shapes = self.state_layout.shapes
            if unknown := missing_names(given, shapes):
                raise ModelError(f"initial names {unknown}, which is not a state.")
            s = {k: jnp.broadcast_to(jnp.asarray(v, float), shapes[k]) for k, v in given.items()}
        return ({"age": jnp.asarray(self.horizon.ages[0])} if self.horizon else {}) | s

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
            limits[place] = LIMITS[self.binding.get(name)]
        return limits.T

    def controls_from(self, outputs: Array, s: Named, p: Named) -> Named:
        """The controls, from outputs within their limits."""
        bounds, named = self.control_bounds(s, p), self.control_layout.split(outputs)
        return {name: bounded(named[name], bounds[name], self.binding.get(name)) for name in named}


def describe(values: Named) -> str:
    """For a message: ' at a=1, b=2'."""
    show = partial(np.array2string, precision=4, threshold=4)
    return " at " * bool(values) + ", ".join(f"{k}={show(np.array(v))}" for k, v in values.items())


def needs(function: Any, count: int) -> bool:
    """Whether a function cannot be called with fewer than `count` arguments."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return False
    positional = [one for one in signature.parameters.values() if one.kind < one.VAR_POSITIONAL]
    return sum(one.default is one.empty for one in positional) >= count


def _names(given: Any) -> tuple[str, ...]:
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
