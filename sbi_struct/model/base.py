"""What all models share: a prior, a simulator, and the statistics that summarize a dataset."""

import contextlib
import copy
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeVar, cast

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.errors import ModelError, quoted
from sbi_struct.core.options import check_choice
from sbi_struct.core.seeds import DEFAULT_KEYS
from sbi_struct.core.types import Dataset, FilePath, Function, Numbers, Prior
from sbi_struct.model.forms import Column, Form, Name, Survey, Template, by_column, described
from sbi_struct.model.layout import Layout
from sbi_struct.model.naming import Cells
from sbi_struct.model.priors import split_prior
from sbi_struct.model.references import References
from sbi_struct.model.solutions import Accuracy, Visits
from sbi_struct.model.space import ParameterSpace

NO_SIMULATOR = (
    "This model has no simulator. Give it simulate and summarize, or fit NNE or NPE to runs made "
    "elsewhere, as in fit(model, ss.Simulations.from_frames(parameters, statistics))."
)
_NO_STATISTICS = (
    "This model has no statistics. Give it summarize, or learn them from its data, as in "
    "model = ss.learn_statistics(model, 'sample')."
)
_CHANGED = (
    "The model's code has changed since it was simulated: {}. The data and new simulations would "
    "no longer go through the code that the fit learned from. Fit again, or put the old value "
    "back. To keep several fits, build each one's model in a function, from its own arguments."
)


class Signature(NamedTuple):
    """What one trial of the model shows: the form of its outputs, and how to run it."""

    data: Column | dict[str, Column] | None  # of an observed dataset; None without a simulator
    statistics: Layout  # the equilibrium conditions come last
    observable: Layout  # the statistics without them
    flags: tuple[str, ...]  # the message of each doubt that a simulation can raise
    batch_size: int  # for a CPU
    largest_shared: int = 0  # the largest batch that may run beside others
    largest_bytes: int = 1  # of any array in one simulation
    key_kind: str = DEFAULT_KEYS  # JAX's generator, of those in `seeds`
    constants: bytes = b""  # a digest of those in the traced code
    reuses_key: bool = False  # whether two of its draws come from one key
    constant_key: bool = False  # whether some draw is the same in every dataset
    template: Template = Template()  # the library and the types of a black box's data
    cells: Cells | None = None  # `cells_in` what its summarize returns
    size_column: int | None = None  # where the sample size stands among the statistics, if it does
    spreads: tuple[str, ...] = ()  # the statistics that are learned posterior sds

    @property
    def columns(self) -> dict[Name, Column]:
        return {} if self.data is None else by_column(self.data)


class Learned(Protocol):
    """What `ss.learn_statistics` adds to a model."""

    @property
    def gain(self) -> pd.DataFrame: ...

    @property
    def spreads(self) -> tuple[str, ...]: ...

    def save(self, path: FilePath, model: "BaseModel") -> None: ...


@dataclass
class Findings:
    """What running a model has shown so far. It is costly to learn, so its copies share it.

    Attributes:
        trial: What its first run showed.
        accuracy: Of each policy that the simulator uses; None until it has been measured.
        trial_visits: Where a black box's trial simulation called its policies.
        miscompiled: For each compiled program that has been checked, the statistics it got wrong.
        survey: How the datasets vary in form.
        groups: All that a black box's statistics have had.
        references: What its code referred to at its first use.
        covariates: The columns that a black box's trial simulations had in common.
        warnings: Those of a black box's calls, until they are passed on.
        seconds: The model with more accurate solutions, by the parameters that they are for.
        twins: The model with a file's policies in place of its own, by their fingerprints.
        successor: The same model, built again after that had changed.
    """

    trial: Signature | None = None
    accuracy: list[Accuracy] | None = None
    trial_visits: Visits = field(default_factory=dict)
    miscompiled: dict[Hashable, list[str]] = field(default_factory=dict)
    survey: Survey = field(default_factory=Survey)
    references: References | None = None
    seconds: dict[Hashable, tuple[Any, bool]] = field(default_factory=dict)
    twins: dict[Hashable, "BaseModel"] = field(default_factory=dict)
    successor: "BaseModel | None" = None
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    groups: set[str] = field(default_factory=set)
    warnings: set[str] = field(default_factory=set)


@dataclass(frozen=True, eq=False, repr=False)
class BaseModel:
    """The part of `Model` and `BlackBoxModel` that does not depend on how their code is run."""

    prior: Prior
    simulate: Any = None
    summarize: Any = None
    constraint: Function | None = None
    equilibrium: Function | None = field(default=None, kw_only=True)
    prepare: Function | None = field(default=None, kw_only=True)
    redundant: bool = field(default=False, kw_only=True)
    space: ParameterSpace = field(init=False)
    findings: Findings = field(init=False, default_factory=Findings)
    # What sets a copy apart from the model that the user made:
    nuisances: tuple[str, ...] = field(init=False, default=())  # parameters that `marginal` drops
    left_out: tuple[str, ...] = field(init=False, default=())  # statistics that no fit may use
    wanted_batch: int | None = field(init=False, default=None)  # the `batch_size` of `fit`
    # With `ss.over_sizes`: all the sample sizes, or this one and the model for them all.
    grid: tuple[int, ...] = field(init=False, default=())
    size: int | None = field(init=False, default=None)
    family: "BaseModel | None" = field(init=False, default=None)

    def __post_init__(self) -> None:
        bare = not any((self.simulate, self.summarize, self.equilibrium, self.prepare))
        for name in ("simulate", "summarize", "constraint", "equilibrium", "prepare"):
            function, optional = getattr(self, name), bare or name != "simulate"
            if not callable(function) and not (optional and function is None):
                raise ModelError(f"{name} must be a function; got {type(function).__name__}.")
        check_choice("redundant", self.redundant, (False, True))
        with jax.core.eval_context():  # a simulator may build another model while it is traced
            object.__setattr__(self, "space", ParameterSpace(self.prior, self.constraint))
        object.__setattr__(self, "prior", dict(self.prior))

    def __repr__(self) -> str:
        narrowed = "" if self.space.box is None else ", narrowed by refine"
        return f"{type(self).__name__}(parameters={list(self.prior)}{narrowed})"

    def fix(self, values: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike) -> Self:
        """The model with some parameters held, as in `fix(beta=0.96)` or `fix({"b[0]": 1})`."""
        given = {**dict({} if values is None else values), **named}
        prior, complete = split_prior(self.prior, self.space.layout, given, self.traced)
        simulate, constraint, equilibrium = self.simulate, self.constraint, self.equilibrium
        return replace(
            self,
            prior=prior,
            simulate=simulate and (lambda key, params: simulate(key, complete(params))),
            constraint=constraint and (lambda params: constraint(complete(params))),
            equilibrium=equilibrium and (lambda data, params: equilibrium(data, complete(params))),
        )

    def save(self, path: FilePath) -> None:
        """Keep the statistics of a model from `ss.learn_statistics` in one file, without code.

        `ss.load(path, model)` adds them again to the model that they were learned from.
        """
        if self.learned is None:
            raise ModelError(
                "A model is code, and only statistics from ss.learn_statistics can be saved."
            )
        self.learned.save(path, self)

    @property
    def traced(self) -> bool:
        """Whether JAX runs its code."""
        return False

    @property
    def largest(self) -> "BaseModel":
        """Of the models for each of its sample sizes. Most have one size."""
        return self

    def at(self, n: int) -> "BaseModel":
        """The model for one of its sample sizes."""
        raise ModelError("This model has one sample size. ss.over_sizes makes one for a range.")

    def for_data(self, table: object) -> "BaseModel":
        """The model for the sample size of this `prepared` data."""
        return self

    def changed(self, change: Callable[["BaseModel"], "BaseModel"]) -> Self:
        """`change(model)`, at each of its sample sizes, and on the same part of the prior."""
        return cast(Self, change(self).copy_with(space=self.space))

    def copy_with(self, **attributes: object) -> Self:
        """A copy that shares whatever has been compiled."""
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin

    def used_like(self, other: "BaseModel", **attributes: object) -> Self:
        """A copy with what a fit has asked of the `other` model."""
        return self.copy_with(
            left_out=other.left_out, wanted_batch=other.wanted_batch, **attributes
        )

    @property
    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.init}

    def shipping_recipe(self) -> tuple[Function, tuple[object, ...]]:
        """How another process builds this model again, without its compiled programs."""
        return _rebuilt, (type(self), self._arguments, self.space.box, vars(self).get("signature"))

    @property
    def references(self) -> References:
        """What its functions refer to, as it was when they first ran."""
        if self.findings.references is None:
            code = {name: one for name, one in self._arguments.items() if callable(one)}
            code.pop("prepare", None)  # which no simulation passes through
            self.findings.references = References(code)
        return self.findings.references

    def today(self) -> Self:
        """The model as its code stands now: itself, unless something that it refers to changed."""
        if self.findings.references is None or not self.references.changed():
            return self
        twin = self.findings.successor
        if twin is None or twin.references.changed():
            jax.clear_caches()  # which hold the user's own jits and scans with their old constants
            self.findings.successor = twin = type(self)(**self._arguments)
        if self.family is not None and self.size is not None:
            return cast(Self, self.family.today().at(self.size))
        return cast(Self, twin.used_like(self, space=twin.space.narrowed(self.space.box)))

    def require_unchanged(self) -> None:
        if changed := self.references.changed():
            raise ModelError(_CHANGED.format(quoted(changed, most=3)))

    @cached_property
    def signature(self) -> Signature:
        """The result of `trial`, which runs on first use."""
        if self.simulate is None:
            raise ModelError(NO_SIMULATOR)
        if self.summarize is None:
            raise ModelError(_NO_STATISTICS)
        if (found := self.findings.trial) is None:
            with self.references.running():
                self.findings.trial = found = self.trial()
        return found._replace(
            size_column=len(found.observable) - 1 if self.grid or self.size else None,
            spreads=self.learned.spreads if self.learned else (),
        )

    @property
    def learned(self) -> Learned | None:
        """What `ss.learn_statistics` has added to `summarize`, or None."""
        return getattr(self.summarize, "learned", None)

    @property
    def gain(self) -> pd.DataFrame:
        """For a model from `ss.learn_statistics`, what its own statistics lose.

        By parameter: its sd under the `prior`, its typical posterior sd `without` and `with` the
        learned statistics, and their `ratio`.
        """
        if self.learned is None:
            raise AttributeError("Only a model from ss.learn_statistics has a gain.")
        return self.learned.gain.copy()

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """The columns that `simulate` returns unchanged every time, if its code shows that."""
        return {}

    def trial(self) -> Signature:
        """Run the model's code once, to check it and to learn the form of its outputs."""
        raise NotImplementedError

    @property
    def accuracy(self) -> list[Accuracy]:
        """The accuracy of each policy that the simulator uses, where it goes over the prior."""
        if self.findings.accuracy is None:
            visits = {} if self.simulate is None else self.prior_visits()
            self.findings.accuracy = [source.accuracy(own) for source, own in visits.items()]
        return self.findings.accuracy

    def prior_visits(self) -> Visits:
        """The states at which simulations from the prior call each policy."""
        raise NotImplementedError

    @property
    def warnings(self) -> list[str]:
        """What casts doubt on the solutions that its simulations rest on."""
        return list(dict.fromkeys(message for one in self.accuracy for message in one.warnings))

    def observed_part(self, data: Dataset) -> Column | dict[str, Column]:
        """A description of the dataset, less the columns that only the conditions need."""
        if self.equilibrium is None or not isinstance(data, dict):
            return described(data)
        needed = {}
        for name in data:
            try:
                self.summarize({key: column for key, column in data.items() if key != name})
            except Exception:
                needed[name] = data[name]
        # A summarize with a loop over the columns, or defaults, can miss one and not fail.
        with contextlib.suppress(Exception):
            if self.same_statistics(data, list(needed)):
                return described(needed)
        return described(data)

    def same_statistics(self, data: dict[str, Numbers], names: list[str]) -> bool:
        """Whether `summarize` gives for these columns what it gives for all."""
        raise NotImplementedError

    def forms(self, name: Name) -> Iterator[Form]:
        """The forms of one column in datasets from the prior, which are simulated as needed."""
        return (one[name] for one in self.findings.survey.forms(self.prior_dataset) if name in one)

    def prior_dataset(self, index: int) -> Any:
        """One of a fixed series of datasets from the prior; None if that simulation fails."""
        whole = self.space.whole
        data, statistics = self.dataset_at(index, whole.values_of(whole.reference[index]))
        return data if np.isfinite(statistics).all() else None

    def dataset_at(self, index: int, value: np.ndarray) -> tuple[Any, np.ndarray]:
        """One whole dataset and its statistics, which are NaN if the simulation failed."""
        raise NotImplementedError

    def excused(self, statistics: np.ndarray) -> np.ndarray:
        """Rows of statistics in which one that is `left_out` cannot make a simulation fail."""
        if not self.left_out:
            return statistics
        unused = np.isin(self.signature.statistics.labels, self.left_out)
        return np.where(unused & ~np.isfinite(statistics), 0.0, statistics)

    def may_read_lags(self, data: Dataset, n: int) -> bool:
        """False if the order of `n` rows is known not to matter, when covariates move along."""
        return True

    def run_batch(self, keys: Numbers, indices: Numbers, values: Numbers) -> tuple[Numbers, ...]:
        """Statistics and flags, a row for each key, simulation index and parameter vector."""
        raise NotImplementedError

    def statistics_of(self, data: Dataset) -> np.ndarray:
        """The vector of a dataset's statistics, without any equilibrium conditions."""
        raise NotImplementedError


AnyModel = TypeVar("AnyModel", bound=BaseModel)


def _rebuilt(
    kind: type[BaseModel],
    given: dict[str, Any],
    box: np.ndarray | None,
    signature: Signature | None,
) -> BaseModel:
    model = kind(**given)
    model = model.copy_with(space=model.space.narrowed(box))
    return model if signature is None else model.copy_with(signature=signature)
