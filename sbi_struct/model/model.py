"""A model: a prior, a simulator, and the statistics that summarize a dataset."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, subjaxprs

from sbi_struct._compile import quick_jit
from sbi_struct.model.errors import ModelError
from sbi_struct.model.flags import collecting
from sbi_struct.model.layout import Layout
from sbi_struct.model.seeds import DEFAULT_KEYS, FAST_KEYS, as_key
from sbi_struct.model.space import ParameterSpace
from sbi_struct.model.tracing import explained

_CACHE_BYTES = 2**20  # the largest array of a batch should stay in a core's cache


class Signature(NamedTuple):
    """What one trial of the model shows."""

    data: Any  # the shape and dtype of a dataset, or a dict of them
    statistics: Layout
    flags: tuple[str, ...]
    batch_size: int
    key_kind: str = DEFAULT_KEYS


@dataclass(frozen=True, eq=False, repr=False)
class BaseModel:
    prior: Mapping[str, Any]
    simulate: Callable[..., Any]
    summarize: Callable[..., Any]
    constraint: Callable[..., Any] | None = None
    _space: ParameterSpace = field(init=False)

    def __post_init__(self) -> None:
        for name in ("simulate", "summarize", "constraint"):
            function = getattr(self, name)
            if not callable(function) and not (name == "constraint" and function is None):
                raise ModelError(f"{name} must be a function; got {type(function).__name__}.")
        with jax.core.eval_context():  # a simulator may build another model while it is traced
            object.__setattr__(self, "_space", ParameterSpace(self.prior, self.constraint))
        object.__setattr__(self, "prior", dict(self.prior))

    def __repr__(self) -> str:
        narrowed = "" if self._space.box is None else ", narrowed by refine"
        return f"{type(self).__name__}(parameters={list(self.prior)}{narrowed})"

    @cached_property
    def _signature(self) -> Signature:
        raise NotImplementedError

    def _run_batch(self, keys: Any, indices: Any, values: Any) -> tuple[Any, Any]:
        """Statistics and flags, a row for each key, simulation index and parameter vector."""
        raise NotImplementedError

    def _statistics_of(self, data: Any) -> np.ndarray:
        raise NotImplementedError


class Model(BaseModel):
    """A model written in JAX.

    Args:
        prior: Parameter name → NumPyro distribution. A parameter may be a vector.
        simulate: `simulate(key, params)` returns one dataset, an array or a dict of arrays.
        summarize: `summarize(data)` returns a dict of statistics. A value may be a vector.
        constraint: `constraint(params)` is true where parameters are allowed.
    """

    def _trace(self, key: Array, value: Array) -> tuple[Any, dict[str, Array], dict[str, Array]]:
        with collecting() as flags, explained("simulate"):
            data = self.simulate(key, self._space.layout.split(value))
        data = checked_dataset(data, jnp.asarray)
        return data, self._summarize(data), flags

    def _summarize(self, data: Any) -> dict[str, Array]:
        with explained("summarize"):
            return checked_statistics(self.summarize(data), jnp.asarray)

    def _run(self, key: Array, index: Array, value: Array) -> tuple[Array, Array]:
        key = jax.random.fold_in(as_key(key, self._signature.key_kind), index)
        _, statistics, flags = self._trace(key, value)
        return _flatten(statistics), jnp.array(list(flags.values()), bool)

    @cached_property
    def _signature(self) -> Signature:
        with contextlib.suppress(ModelError):
            return self._try_with(FAST_KEYS)
        return self._try_with(DEFAULT_KEYS)  # the only kind that jax.random.poisson takes

    def _try_with(self, key_kind: str) -> Signature:
        seen: list[Any] = []

        def trial(key: Array, value: Array) -> Array:
            data, statistics, flags = self._trace(as_key(key, key_kind), value)
            shapes = {name: entry.shape for name, entry in statistics.items()}
            seen.extend([describe_dataset(data), Layout(shapes), tuple(flags)])
            return _flatten(statistics)

        program = jax.make_jaxpr(trial)(np.zeros(2, np.uint32), np.zeros(len(self._space.layout)))
        fits = max(_CACHE_BYTES // _largest_array(program.jaxpr), 1)
        return Signature(seen[0], seen[1], seen[2], min(2 ** int(np.log2(fits)), 256), key_kind)

    @cached_property
    def _compiled(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        return jax.jit(jax.vmap(self._run)), quick_jit(lambda data: _flatten(self._summarize(data)))

    def _run_batch(self, keys: Any, indices: Any, values: Any) -> tuple[Any, Any]:
        return self._compiled[0](keys, indices, values)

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


def checked_dataset(data: Any, asarray: Callable[..., Any]) -> Any:
    try:
        if hasattr(data, "columns") or isinstance(data, Mapping):
            return {name: asarray(data[name]) for name in data}
        return asarray(data)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"simulate must return an array or a flat dict of arrays; got {type(data).__name__}."
        ) from error


def checked_statistics(statistics: Any, asarray: Callable[..., Any]) -> dict[str, Any]:
    if not isinstance(statistics, Mapping) or not statistics:
        raise ModelError(
            "summarize must return a dict of named statistics, such as {'mean': data.mean()}; "
            f"got {statistics if isinstance(statistics, Mapping) else type(statistics).__name__}."
        )
    checked = {}
    for name, value in statistics.items():
        try:
            checked[name] = asarray(value)
        except (TypeError, ValueError):
            checked[name] = np.array(None)
        kind = checked[name].dtype
        if not isinstance(name, str) or not (
            kind.kind in "biu" or jnp.issubdtype(kind, np.floating)
        ):
            raise ModelError(
                f"Statistic {name!r} must have a text name and be a real number or an array of "
                f"them; got {type(value).__name__}."
            )
    return checked


def describe_dataset(data: Any) -> Any:
    if isinstance(data, dict):
        return {name: describe_dataset(column) for name, column in data.items()}
    return jax.ShapeDtypeStruct(data.shape, data.dtype)


def _flatten(statistics: dict[str, Array]) -> Array:
    return jnp.concatenate([value.ravel().astype(float) for value in statistics.values()])


def _largest_array(program: Jaxpr) -> int:
    """Bytes in the largest array that one simulation makes."""
    made = [variable.aval for step in program.eqns for variable in step.outvars]
    sizes = [a.size * a.dtype.itemsize for a in made if isinstance(a, jax.core.ShapedArray)]
    return max([1, *sizes, *map(_largest_array, subjaxprs(program))])
