"""A model: a prior, a simulator, and the statistics that summarize a dataset."""

import contextlib
import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct._compile import derivative_jit, hoisted, over_rows, quick_jit
from sbi_struct.model.errors import ModelError
from sbi_struct.model.fixing import split_prior
from sbi_struct.model.flags import collecting
from sbi_struct.model.layout import Layout
from sbi_struct.model.outputs import (
    checked_dataset,
    checked_statistics,
    describe_dataset,
    shapes_of,
    with_conditions,
)
from sbi_struct.model.program import batch_sizes, constants
from sbi_struct.model.seeds import DEFAULT_KEYS, FAST_KEYS, as_key
from sbi_struct.model.space import ParameterSpace
from sbi_struct.model.tracing import explained

# The conditions get a dataset of their own. Sharing one would let an estimator cancel the other
# statistics' noise against theirs, as if the sample itself cleared the market.
_SECOND_DATASET = 2**31
NO_SIMULATOR = (
    "This model has no simulator. Give it simulate and summarize, or fit NNE or NPE to runs made "
    "elsewhere, as in fit(model, ss.Simulations.from_frames(parameters, statistics))."
)


class Signature(NamedTuple):
    """What one trial of the model shows."""

    data: Any  # the shape and dtype of an observed dataset, or a dict of them
    statistics: Layout  # the equilibrium conditions come last
    observable: Layout  # the statistics without them
    flags: tuple[str, ...]
    batch_size: int
    largest_shared: int = 0  # batch that may run beside others
    key_kind: str = DEFAULT_KEYS
    constants: bytes = b""  # a digest of those in the traced code
    frame: Any = None  # the pandas class that a black box returns


@dataclass(frozen=True, eq=False, repr=False)
class BaseModel:
    prior: Mapping[str, Any]
    simulate: Any = None
    summarize: Any = None
    constraint: Callable[..., Any] | None = None
    equilibrium: Callable[..., Any] | None = field(default=None, kw_only=True)
    prepare: Callable[[Any], Any] | None = field(default=None, kw_only=True)
    _space: ParameterSpace = field(init=False)
    _nuisances: ClassVar[tuple[str, ...]] = ()  # of a copy from `marginal`

    def __post_init__(self) -> None:
        bare = not any((self.simulate, self.summarize, self.equilibrium, self.prepare))
        for name in ("simulate", "summarize", "constraint", "equilibrium", "prepare"):
            function, optional = getattr(self, name), bare or name not in ("simulate", "summarize")
            if not callable(function) and not (optional and function is None):
                raise ModelError(f"{name} must be a function; got {type(function).__name__}.")
        with jax.core.eval_context():  # a simulator may build another model while it is traced
            object.__setattr__(self, "_space", ParameterSpace(self.prior, self.constraint))
        object.__setattr__(self, "prior", dict(self.prior))

    def __repr__(self) -> str:
        narrowed = "" if self._space.box is None else ", narrowed by refine"
        return f"{type(self).__name__}(parameters={list(self.prior)}{narrowed})"

    def fix(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """The model with some parameters held, as in `fix(beta=0.96)` or `fix({"b[0]": 1})`."""
        given, traced = {**dict({} if values is None else values), **named}, isinstance(self, Model)
        prior, complete = split_prior(self.prior, self._space.layout, given, traced)
        simulate, constraint, equilibrium = self.simulate, self.constraint, self.equilibrium
        return replace(
            self,
            prior=prior,
            simulate=simulate and (lambda key, params: simulate(key, complete(params))),
            constraint=constraint and (lambda params: constraint(complete(params))),
            equilibrium=equilibrium and (lambda data, params: equilibrium(data, complete(params))),
        )

    def _with(self, **attributes: Any) -> Self:
        """A copy that shares whatever has been compiled."""
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin

    def _recipe(self) -> tuple[Any, ...]:
        given = {field.name: getattr(self, field.name) for field in fields(self) if field.init}
        return _rebuilt, (type(self), given, self._space.box, vars(self).get("_signature"))

    @cached_property
    def _signature(self) -> Signature:
        if self.simulate is None:
            raise ModelError(NO_SIMULATOR)
        return self._trial()

    def _trial(self) -> Signature:
        raise NotImplementedError

    def _observed_part(self, data: Any) -> Any:
        """A description of the dataset, less the columns that only the conditions need."""
        if self.equilibrium is None or not isinstance(data, dict):
            return describe_dataset(data)
        needed = {}
        for name in data:
            try:
                self.summarize({key: column for key, column in data.items() if key != name})
            except Exception:
                needed[name] = data[name]
        # A summarize that loops over the columns fails without none, and needs them all.
        with contextlib.suppress(Exception):
            if shapes_of(self.summarize(needed)) == shapes_of(self.summarize(data)):
                return describe_dataset(needed)
        return describe_dataset(data)

    def _run_batch(self, keys: Any, indices: Any, values: Any) -> tuple[Any, ...]:
        """Statistics and flags, a row for each key, simulation index and parameter vector."""
        raise NotImplementedError

    def _statistics_of(self, data: Any) -> np.ndarray:
        raise NotImplementedError


def _rebuilt(kind: Any, given: dict[str, Any], box: Any, signature: Any) -> BaseModel:
    model = kind(**given)
    model = model if box is None else model._with(_space=model._space.narrowed(box))
    return model if signature is None else model._with(_signature=signature)


class Model(BaseModel):
    """A model written in JAX.

    Args:
        prior: Parameter name → NumPyro distribution. A parameter may be a vector.
        simulate: `simulate(key, params)` returns one dataset, an array or a dict of arrays.
        summarize: `summarize(data)` returns a dict of statistics. A value may be a vector.
        constraint: `constraint(params)` is true where parameters are allowed.
        equilibrium: `equilibrium(data, params)` returns a dict of statistics, such as excess
            demands, whose target is zero and which the observed data does not supply.
        prepare: `prepare(data)` turns observed data into what `simulate` returns, in plain Python.

    With a prior and at most a constraint, it is a model for simulations that were made elsewhere.
    """

    def _trace(self, key: Array, value: Array) -> tuple[Any, dict[str, Array], dict[str, Array]]:
        params = self._space.layout.split(value)

        def dataset(key: Array) -> Any:
            with explained("simulate"):
                data = self.simulate(key, dict(params))
            return checked_dataset(data, jnp.asarray)

        with collecting() as flags:
            data = dataset(key)
            statistics = self._summarize(data)
            if self.equilibrium is not None:
                other = dataset(jax.random.fold_in(key, _SECOND_DATASET))
                with explained("equilibrium"):
                    conditions = self.equilibrium(other, params)
                statistics = with_conditions(statistics, conditions, jnp.asarray)
        return data, statistics, flags

    def _summarize(self, data: Any) -> dict[str, Array]:
        with explained("summarize"):
            return checked_statistics(self.summarize(data), jnp.asarray)

    def _run(self, key: Array, index: Array, value: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(as_key(key, self._signature.key_kind), index)
        _, statistics, flags = self._trace(key, value)
        return _flatten(statistics), jnp.array(list(flags.values()), bool)

    @cached_property
    def _freezes_draws(self) -> bool:
        """Whether the code draws from an unseeded generator, which tracing freezes."""
        return self._try_with(self._signature.key_kind).constants != self._signature.constants

    def _trial(self) -> Signature:
        with contextlib.suppress(ModelError):
            return self._try_with(FAST_KEYS)
        return self._try_with(DEFAULT_KEYS)  # the only kind that jax.random.poisson takes

    def _try_with(self, key_kind: str) -> Signature:
        seen: list[Any] = []

        def trial(key: Array, value: Array) -> Array:
            data, statistics, flags = self._trace(as_key(key, key_kind), value)
            observable = statistics if self.equilibrium is None else self._summarize(data)
            layouts = Layout(shapes_of(statistics)), Layout(shapes_of(observable))
            seen.extend([self._observed_part(data), *layouts, tuple(flags)])
            return _flatten(statistics)

        program = jax.make_jaxpr(trial)(np.zeros(2, np.uint32), np.zeros(len(self._space.layout)))
        found = *seen, *batch_sizes(program.jaxpr), key_kind, constants(program), None
        return Signature._make(found)

    @cached_property
    def _compiled(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        summarize = hoisted(quick_jit, lambda data: _flatten(self._summarize(data)))
        return hoisted(jax.jit, over_rows(self._run)), summarize

    def _run_batch(self, keys: Any, indices: Any, values: Any) -> tuple[Any, Any]:
        return self._compiled[0](keys, indices, values)

    @cached_property
    def _run_with_slopes(self) -> Callable[..., Any]:
        """Like `_run_batch`, but with the statistics' Jacobian in place of the flags."""

        def run(key: Array, index: Array, value: Array) -> tuple[Array, Array]:
            twice = jax.jacfwd(lambda value: (self._run(key, index, value)[0],) * 2, has_aux=True)
            return twice(value)[::-1]

        return hoisted(derivative_jit, jax.vmap(run))

    def _statistics_of(self, data: Any) -> np.ndarray:
        if isinstance(data, dict):
            data = _InOrder(data)
        return np.asarray(self._compiled[1](data))


@jax.tree_util.register_pytree_node_class
class _InOrder(dict[str, Any]):
    """A dict whose keys `jit` does not sort."""

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Any]) -> dict[str, Any]:
        return cls(zip(names, values, strict=True))


def _flatten(statistics: dict[str, Array]) -> Array:
    return jnp.concatenate([value.ravel().astype(float) for value in statistics.values()])
