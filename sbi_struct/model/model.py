"""A model written in JAX: traced once, and run in compiled batches."""

import contextlib
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import computed_once, hoisted, over_rows, quick_jit, simulator_jit
from sbi_struct.core.errors import ModelError
from sbi_struct.core.seeds import DEFAULT_KEYS, FAST_KEYS, as_key, key_data
from sbi_struct.core.types import Dataset, Function, Numbers, Statistics
from sbi_struct.model import outputs, solutions
from sbi_struct.model.base import BaseModel, Signature
from sbi_struct.model.flags import collecting
from sbi_struct.model.forms import by_column
from sbi_struct.model.outputs import flattened, in_order, layout_of
from sbi_struct.model.program import (
    batch_sizes,
    constant_outputs,
    constants,
    exchangeable,
    key_use,
)
from sbi_struct.model.solutions import Visits
from sbi_struct.model.tracing import explained

# The conditions get a dataset of their own. Sharing one would let an estimator cancel the other
# statistics' noise against theirs, as if the sample itself cleared the market.
_SECOND_DATASET = 2**31
# Simulations that show which states a policy is used at: fewer if they are large, or call it often.
_VISITING_DRAWS, _FEW_DRAWS, _MOST_CALLS = 32, 4, 4000


@dataclass(frozen=True, eq=False, repr=False)
class Model(BaseModel):
    """A model written in JAX: a prior, a simulator, and the statistics that summarize a dataset.

    Args:
        prior: Parameter name → NumPyro distribution. A parameter may be a vector, a correlation or
            covariance matrix, or discrete.
        simulate: `simulate(key, params)` returns one dataset, an array or a dict of arrays.
        summarize: `summarize(data)` returns a dict of statistics. A value may be a vector, or a
            dict by group. A model without it is one for `ss.learn_statistics`.
        constraint: `constraint(params)` is true where parameters are allowed.
        equilibrium: `equilibrium(data, params)` returns a dict of statistics, such as excess
            demands, whose target is zero and which the observed data does not supply.
        prepare: `prepare(data)` turns observed data into what `simulate` returns, in plain Python.
        redundant: Some statistics are known to be constant or to follow from others. A fit then
            sets them aside with a note, and not with a warning.
        reuses_key: `simulate` is meant to draw from one key twice, as for common shocks. Otherwise
            a fit refuses that, since the draws are equal or dependent.

    With a prior and at most a constraint, it is a model for simulations that were made elsewhere.

    Example:
        model = ss.Model(
            prior={"mu": dist.Uniform(-1, 1), "sigma": dist.Uniform(0.5, 2)},
            simulate=lambda key, p: p["mu"] + p["sigma"] * jax.random.normal(key, (100,)),
            summarize=lambda y: {"mean": y.mean(), "sd": y.std()},
        )
    """

    reuses_key: bool = field(default=False, kw_only=True)

    guarded = True  # whether each new compilation is compared with a plain evaluation

    @property
    def traced(self) -> bool:
        return True

    def _trace(self, key: Array, value: Array) -> tuple[Dataset, Statistics, dict[str, Array]]:
        """One dataset, its statistics with any conditions, and the flags that it raised."""
        params = self.space.layout.split(value)

        def dataset(key: Array) -> Dataset:
            with explained("simulate"):
                data = self.simulate(key, dict(params))
            return outputs.checked_dataset(data, jnp)

        with collecting() as flags:
            data = dataset(key)
            statistics = self._summarize(_held(data))
            if self.equilibrium is not None:
                other = dataset(jax.random.fold_in(key, _SECOND_DATASET))
                with explained("equilibrium"):
                    conditions = self.equilibrium(other, params)
                statistics = outputs.with_conditions(statistics, conditions, jnp)
        return data, statistics, flags

    def _summarize(self, data: Dataset) -> Statistics:
        with explained("summarize"):
            return outputs.checked_statistics(self.summarize(data), jnp)

    def same_statistics(self, data: dict[str, Numbers], names: list[str]) -> bool:
        def program(names: Iterable[str]) -> str:
            def run(columns: dict[str, Array]) -> Statistics:
                return self._summarize({name: columns[name] for name in names})

            return str(jax.make_jaxpr(run)(data))

        return program(names) == program(data)

    def may_read_lags(self, data: Dataset, n: int) -> bool:
        if not any(n in column.shape for column in jax.tree.leaves(data)):
            return True  # prepare has changed the number of rows
        return not exchangeable(lambda data: flattened(self._summarize(data)), in_order(data), n)

    def _simulation(self, key: Array, index: Array, value: Array) -> tuple[Dataset, Array, Array]:
        """The dataset, statistics and flags of simulation `index` of a stream."""
        key = jax.random.fold_in(as_key(key, self.signature.key_kind), index)
        data, statistics, flags = self._trace(key, value)
        return data, flattened(statistics), jnp.array(list(flags.values()), bool)

    def run_one(self, key: Array, index: Array, value: Array) -> tuple[Array, Array]:
        """The statistics and flags of one simulation, in traced code."""
        return self._simulation(key, index, value)[1:]

    @cached_property
    def freezes_draws(self) -> bool:
        """Whether the code draws from an unseeded generator, which tracing freezes."""
        return self._try_with(self.signature.key_kind).constants != self.signature.constants

    @cached_property
    def covariates(self) -> dict[str, np.ndarray]:
        if not isinstance(columns := self.signature.data, dict) or len(columns) < 2:
            return {}

        def simulate(*row: Array) -> list[Array]:
            data = by_column(self._simulation(*row)[0])
            return [data[name] for name in columns]

        value = self.space.values_of(self.space.reference[0])
        program = jax.make_jaxpr(simulate)(np.zeros(2, np.uint32), np.uint32(0), value)
        names = list(compress(columns, constant_outputs(program.jaxpr)))
        if len(names) in (0, len(columns)):  # a covariate needs an outcome beside it
            return {}
        data = self.dataset_at(0, value)[0]
        return {name: data[name] for name in names}

    def trial(self) -> Signature:
        with contextlib.suppress(ModelError):
            return self._try_with(FAST_KEYS)
        return self._try_with(DEFAULT_KEYS)  # the only kind that jax.random.poisson takes

    def _try_with(self, key_kind: str) -> Signature:
        found: list[Signature] = []

        def trial(key: Array, value: Array) -> Array:
            data, statistics, flags = self._trace(as_key(key, key_kind), value)
            observable = statistics if self.equilibrium is None else self._summarize(data)
            layouts = layout_of(statistics), layout_of(observable)
            found.append(Signature(self.observed_part(data), *layouts, tuple(flags), 1))
            return flattened(statistics)

        program = jax.make_jaxpr(trial)(np.zeros(2, np.uint32), np.zeros(len(self.space.layout)))
        (best, shared, largest), keys = batch_sizes(program.jaxpr), key_use(program.jaxpr)
        return found[0]._replace(
            batch_size=best,
            largest_shared=shared,
            largest_bytes=largest,
            key_kind=key_kind,
            constants=constants(program),
            reuses_key=keys.repeated,
            constant_key=keys.constant,
        )

    def sharing(self, programs: dict[Hashable, Function]) -> Self:
        """A copy that takes its programs from these if it can, and otherwise adds them.

        Models that differ only in the JAX arrays that they refer to have the same programs.
        """
        batch = hoisted(simulator_jit, over_rows(self.run_one), programs)
        plain = hoisted(quick_jit, self._simulation, programs)
        return self.copy_with(compiled=(batch, self.compiled[1]), _plain=plain)

    @cached_property
    def compiled(self) -> tuple[Function, Function]:
        """The programs behind `run_batch` and `statistics_of`."""
        summarize = hoisted(quick_jit, lambda data: flattened(self._summarize(data)))
        return hoisted(simulator_jit, over_rows(self.run_one)), summarize

    def run_batch(self, keys: Numbers, indices: Numbers, values: Numbers) -> tuple[Numbers, ...]:
        return self.compiled[0](keys, indices, values)

    @cached_property
    def _plain(self) -> Function:
        """One simulation: unbatched, unoptimized and by the other code generator."""
        return hoisted(quick_jit, self._simulation)

    def run_plainly(self, key: Numbers, index: Numbers, value: Numbers) -> np.ndarray:
        """Its statistics, against which the compiled batches are checked."""
        return np.asarray(self._plain(key, index, value)[1])

    def dataset_at(self, index: int, value: np.ndarray) -> tuple[Any, np.ndarray]:
        return jax.device_get(self._plain(key_data(0, "variety"), np.uint32(index), value)[:2])

    def prior_visits(self) -> Visits:
        return self.visits_at(self.space.values_of(self.space.reference[:_VISITING_DRAWS]))

    def visits_at(self, values: np.ndarray) -> Visits:
        """Where a simulation at each row of `values` calls each policy."""
        visits: Visits = {}
        if not solutions.problems:
            return visits
        rows = [(key_data(0, "visits"), np.uint32(i), value) for i, value in enumerate(values)]

        def simulate(*row: Array) -> None:
            with solutions.watching(visits):
                self.run_one(*row)

        def if_any(program: Function) -> Function:
            return quick_jit(program) if visits else lambda *_: None

        run = hoisted(if_any, simulate)
        for row in rows[: _FEW_DRAWS if self.signature.batch_size == 1 else None]:
            run(*row)
            jax.effects_barrier()
            if sum(map(len, visits.values())) > _MOST_CALLS:
                break
        return visits

    @cached_property
    def run_with_jacobian(self) -> Function:
        """Like `run_batch`, but with the statistics' Jacobian in place of the flags."""

        def run(key: Array, index: Array, value: Array) -> tuple[Array, Array]:
            forward = jax.jacfwd(lambda v: (self.run_one(key, index, v)[0],) * 2, has_aux=True)
            jacobian, statistics = forward(value)
            return statistics, jacobian

        return hoisted(simulator_jit, jax.vmap(run))

    def statistics_of(self, data: Dataset) -> np.ndarray:
        return np.asarray(self.compiled[1](in_order(data)))


def _held(data: Dataset) -> Dataset:
    """The dataset, with each column `computed_once` and in its place."""
    if isinstance(data, dict):
        return {name: computed_once(column) for name, column in data.items()}
    return computed_once(data)
