"""What NNE and NPE share: nets from statistics to a posterior, which need no sampler."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from sbi_struct.core.codec import record
from sbi_struct.core.errors import Notice
from sbi_struct.core.options import check_count, check_memory, check_widths
from sbi_struct.core.seeds import generator
from sbi_struct.core.threads import side_by_side
from sbi_struct.inference.backend import Backend, Batch, Tables, titled
from sbi_struct.inference.confidence.posterior_moments import QuickDraws
from sbi_struct.inference.discrete import Classifier, DiscretePart, continuous_part, with_levels
from sbi_struct.inference.estimator import BaseEstimator, Learned
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.local.verify import RUNS, Verification
from sbi_struct.inference.net_options import NetOptions
from sbi_struct.inference.posterior import PosteriorBackend
from sbi_struct.inference.screening import Screen
from sbi_struct.inference.sizes import between_sizes
from sbi_struct.inference.training_set import DropRule, TrainingSet, dropped, training_set
from sbi_struct.model.base import BaseModel
from sbi_struct.model.marginal import columns, marginal
from sbi_struct.model.sizes import ModelOverSizes
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.heads import Baseline, fit_baseline
from sbi_struct.networks.scaling import Scaler
from sbi_struct.networks.training import Loss, Schedule
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.simulations import Budget

_ENSEMBLE_ROWS, _LARGEST_ENSEMBLE = 36_000, 4
_LEAST_ENSEMBLE = 2  # which halves the variance from a random start, and takes a core each
FEW = 18_000  # simulations
_WARM_UP_STEPS, _CLASSIFIER_STEPS = 1500, 3000
_FAR_FROM_LINEAR = 1.0  # a net's gain in log density over the warm-up, for each parameter
_LIGHT_DECAY = 0.05  # of the usual weight decay
LEAST_ADMITTED = 0.005  # of a net's draws, by the constraint
FORBIDDEN = Notice(
    "forbidden",
    "The net places these data where the constraint forbids, so there is no estimate. Check the "
    "data against the model and its constraint.",
)
_RULE_LOST = Notice(
    "drop-rule",
    "This fit was trained without the datasets that met its drop rule, and a file cannot hold the "
    "rule. Check that the data does not meet it: if it does, the estimates should not be quoted.",
)
_CORNER = (
    "These data meet the rule in drop, so the net was trained on nothing like them. Leave "
    "verify on, or fit again without the rule."
)


@record("Nets")
class Nets(NamedTuple):
    """Nets for the continuous parameters given any discrete ones, and classifiers for those."""

    nets: list[Any]
    baseline: Any  # the regression that the nets correct; None if there are none
    scaler: Scaler  # of their inputs
    classifiers: Sequence[Classifier] = ()
    likelihood: Any = None  # `NPE`'s second net, if it does better


class Task(NamedTuple):
    """What an estimator trains."""

    build: Callable[[tuple[int, ...], np.random.Generator], Any]  # a net with these hidden widths
    loss: Loss
    data: tuple[np.ndarray, ...]
    # Of a simpler density, which an untrained net gives. With few simulations it is fitted first,
    # and kept if the net cannot improve on it.
    warm_up: Loss | None = None


class Design(NamedTuple):
    """A net's widths and the scaling of its inputs."""

    hidden: tuple[int, ...]
    scaler: Scaler


class _Prepared(NamedTuple):
    design: Design
    task: Task
    baseline: Baseline


def _lowest_loss(trained: tuple[Any, pd.DataFrame]) -> float:
    return trained[1]["validation"].min()


@dataclass(frozen=True, kw_only=True)
class AmortizedEstimator(NetOptions, BaseEstimator[Nets]):
    """The options of `NNE` and `NPE`, and the training of their nets."""

    draws: int = 4000
    ensemble: int | None = None
    widths: Sequence[int] | None = None
    parameters: Sequence[str] | None = None
    drop: DropRule | None = None
    if TYPE_CHECKING:  # each subclass declares it, so that it comes last among the options
        head: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("draws", self.draws, least=100)
        if self.ensemble is not None:
            check_count("ensemble", self.ensemble)
        if self.widths is not None:
            object.__setattr__(self, "widths", check_widths("widths", self.widths))
        if self.parameters is not None:
            names = [self.parameters] if isinstance(self.parameters, str) else list(self.parameters)
            if not names or not all(isinstance(name, str) for name in names):
                raise ValueError(f"parameters must list one or more names; got {names!r}.")
            object.__setattr__(self, "parameters", tuple(names))
        if self.drop is not None and not callable(self.drop):
            raise ValueError(f"drop must be a function of the statistics; got {self.drop!r}.")

    @abstractmethod
    def task(self, space: ParameterSpace, x: np.ndarray, z: np.ndarray) -> Task:
        """The net and loss that learn the parameters z from the scaled statistics x."""

    def check(self, space: ParameterSpace) -> None:
        """Refuse what cannot work, before anything is simulated."""
        check_memory("draws", self.draws, 64 * space.dimension)

    def takes_discrete(self) -> bool:
        return True

    def takes_sizes(self) -> bool:
        return True

    def fitted(self, model: BaseModel, simulations: Budget, seed: int, progress: bool) -> Fit:
        fit = super().fitted(model, simulations, seed, progress)
        if isinstance(model, ModelOverSizes):
            fit.own_warnings.extend(between_sizes(fit.backend, model, seed))
        return fit

    def schedule(self, n: int) -> Schedule:
        recipe = Schedule.usual if n > FEW else Schedule.for_few
        return recipe(n, self.batch_size, self.steps)

    def designs(self, sample: TrainingSet) -> list[Design]:
        """The designs among which the validation loss chooses."""
        shapes = [(width,) * len(self.hidden) for width in self.widths or ()] or [self.hidden]
        return [Design(hidden, sample.screen.scaler) for hidden in shapes]

    def learn(
        self, model: BaseModel, simulations: Budget, seed: int, progress: bool
    ) -> Learned[Nets]:
        space, name = marginal(model, self.parameters).space, type(self).__name__
        self.check(space)
        sample = training_set(
            name, model, simulations, seed, progress,
            drop=self.drop, unknowns=space.dimension, stated=self.stated(model),
        )  # fmt: skip
        z = sample.z[sample.ok][:, columns(model.space.z_layout, space.z_layout)]
        nets, tables = Nets([], None, sample.screen.scaler), dict[str, pd.DataFrame]()
        if len(space.discrete) < space.dimension:
            nets, tables = self.trained_nets(model, sample, z, seed, progress)
        if space.discrete:
            found, tables["discrete_training"] = self._classifiers(space, sample, z, seed, progress)
            nets = nets._replace(classifiers=found)
        return Learned(sample.screen, nets, tables)

    def _classifiers(
        self, space: ParameterSpace, sample: TrainingSet, z: np.ndarray, seed: int, progress: bool
    ) -> tuple[list[Classifier], pd.DataFrame]:
        """Only simulations near a boundary between values say much about the probabilities.

        So the validation loss is noisy, and would stop training by chance. These nets get more rows
        to validate on, run to the end of their schedule, and are always several.
        """
        steps = self.steps or max(self.schedule(len(z)).steps, _CLASSIFIER_STEPS)
        held_out, patience = max(self.validation, 0.25), self.patience or steps
        patient = replace(self, steps=steps, validation=held_out, patience=patience)
        rng, label = generator(seed, "classifiers"), f"Training {type(self).__name__}"
        train = partial(patient.train, rng=rng, label=label, progress=progress)
        x, size = sample.screen.scaler(sample.statistics), self.ensemble or _LARGEST_ENSEMBLE
        return Classifier.trained(space, x, z, self.hidden, size, train, rng)

    def trained_nets(
        self,
        model: BaseModel,
        sample: TrainingSet,
        z: np.ndarray,
        seed: int,
        progress: bool,
    ) -> tuple[Nets, Tables]:
        """The nets for the continuous parameters, given the statistics and any discrete ones."""
        reported = marginal(model, self.parameters)
        rng = generator(seed, type(self).__name__.lower())
        space, own = continuous_part(reported), np.delete(z, list(reported.space.discrete), 1)

        def prepared(design: Design) -> _Prepared:
            x = with_levels(design.scaler(sample.statistics), reported.space.discrete, z)
            return _Prepared(design, self.task(space, x, own), fit_baseline(x, own))

        def train(tasks: list[tuple[_Prepared, np.random.Generator, np.random.Generator]]) -> list:
            shown = (progress and i % 2 == 0 for i in range(len(tasks)))  # of a pair, only one
            jobs = [
                partial(self._train_net, *task, show)
                for task, show in zip(tasks, shown, strict=True)
            ]
            return side_by_side(jobs)

        designs, tables, trained = self.designs(sample), {}, []
        if len(designs) == 1 and self.widths is None:
            best = prepared(designs[0])
        else:
            order = generator(seed, "widths")  # so that all are judged on the same simulations
            starts = zip(designs, rng.spawn(len(designs)), strict=True)
            tried = train([(prepared(design), own, deepcopy(order)) for design, own in starts])
            losses = np.array([_lowest_loss(one) for one in tried])
            best, trained = prepared(designs[losses.argmin()]), [tried[losses.argmin()]]
            choice = {"validation": losses, "chosen": [one is best.design for one in designs]}
            choice["plain"] = [one.scaler is not sample.screen.scaler for one in designs]
            widths = pd.Index([one.hidden[0] for one in designs], name="width")
            tables["widths"] = pd.DataFrame(choice, widths)
        usual = np.clip(_ENSEMBLE_ROWS // len(z), _LEAST_ENSEMBLE, _LARGEST_ENSEMBLE)
        streams = [rng, *rng.spawn((self.ensemble or int(usual)) - 1)][len(trained) :]
        trained += train([(best, own, own) for own in streams])
        nets, histories = zip(*trained, strict=True)
        tables["training"] = pd.concat(
            [history.assign(net=i) for i, history in enumerate(histories)], ignore_index=True
        )
        return Nets(list(nets), best.baseline, best.design.scaler), tables

    def _train_net(
        self, given: _Prepared, rng: np.random.Generator, order: np.random.Generator, progress: bool
    ) -> tuple[Any, pd.DataFrame]:
        """A net and its losses. `rng` draws its first weights, and `order` its batches."""
        design, task, baseline = given
        net, label = task.build(design.hidden, rng), f"Training {type(self).__name__}"
        rest = baseline, task.data
        if task.warm_up is None or len(task.data[0]) > FEW:
            return self.train(task.loss, net, *rest, order, label, progress)

        first, last = deepcopy(order), deepcopy(order)  # so that all hold out the same simulations
        brief = replace(self, steps=_WARM_UP_STEPS)
        linear = brief.train(task.warm_up, net, *rest, first, label, progress)
        usual = self.train(task.loss, linear[0], *rest, order, label, progress)
        stages = [linear, usual]
        # Weight decay pulls toward the regression, and so blurs a posterior that is far from it.
        if _lowest_loss(linear) - _lowest_loss(usual) > _FAR_FROM_LINEAR * len(baseline.scale):
            lightly = partial(self.train, share_of_decay=_LIGHT_DECAY)
            stages.append(lightly(task.loss, usual[0], *rest, last, label, progress))
        return min(stages, key=_lowest_loss)

    def storable(self) -> tuple[object, list[str]]:
        return replace(self, drop=None), [] if self.drop is None else [_RULE_LOST]


class AmortizedBackend(PosteriorBackend):
    """The nets are for the `continuous` parameters, given any `discrete` ones."""

    amortized = True

    def __init__(
        self, estimator: AmortizedEstimator, model: BaseModel, screen: Screen, trained: Nets
    ) -> None:
        super().__init__(model, screen, trained)
        self.estimator, self.reported = estimator, marginal(model, estimator.parameters)
        self.nets, self.baseline, self.scaler = trained[:3]
        self.discrete = DiscretePart(self.reported.space, trained.classifiers, screen.scaler)
        self.continuous = continuous_part(self.reported) if self.nets else self.reported.space

    @property
    def title(self) -> str:
        options, several = self.estimator, f"{len(self.nets)} nets" if len(self.nets) > 1 else ""
        name = type(options).__name__
        return titled(name, f"{options.head} head", several, robust=options.robust)

    @property
    def verification(self) -> Verification:
        shape = RUNS, -(-self.estimator.draws // RUNS)
        return super().verification._replace(shape=shape, takes_covariance=False)

    def at(self, model: BaseModel) -> Backend:
        other = copy(self)
        other.model, other.reported = model, marginal(model, self.estimator.parameters)
        other.net_means = self.net_means  # compiled once for all sizes
        return other

    @property
    def quick_draws(self) -> QuickDraws | None:
        complete = self.reported is self.model and self.estimator.head != "mean"
        return self._draws_of_nets if complete and not self.model.space.discrete else None

    def _draws_of_nets(self, observed: Array, normal: Array, uniform: Array) -> Array:
        x, count = self.scaler(observed), len(self.nets)
        normals, uniforms = np.array_split(normal, count), np.array_split(uniform, count)
        each = zip(self.nets, normals, uniforms, strict=True)
        return jnp.concatenate([self.draws_of(net, x, e, u) for net, e, u in each if len(u)])

    @abstractmethod
    def draws_of(self, net: Any, x: Array, normal: Any, uniform: Any) -> Array:
        """Traced draws of z from one net, given one row of its inputs."""

    @abstractmethod
    def log_density_of_net(self, net: Any, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Of the continuous coordinates z, given the same rows of one net's inputs."""

    def log_density_of_z(self, observed: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The log density of z, averaged over the nets."""
        discrete = self.discrete.log_density(observed, z)
        if not self.nets:
            return discrete
        x = with_levels(self.scaler(observed), self.reported.space.discrete, z)
        own = z[:, self.discrete.others].astype(np.float32)
        each = [self.log_density_of_net(net, x, own) for net in self.nets]
        return discrete + special.logsumexp(np.array(each, float), 0) - np.log(len(each))

    def log_likelihood(self, observed: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The posterior over the prior."""
        return self.log_density_of_z(observed, z) + np.sum(z * z, 1) / 2

    def answers(self, batch: Batch) -> list[Answer]:
        answers = self.net_answers(batch)
        for answer, observed in zip(answers, batch.observed, strict=True):
            answer.likelihood = None if answer.z is None else self.log_likelihood
            if answer.z is not None and self.reported.space.discrete:
                answer.warnings += self.discrete.warnings(observed, answer.z[0])
        return answers

    @abstractmethod
    def net_answers(self, batch: Batch) -> list[Answer]:
        """The draws for each dataset."""

    def refusal(self, observed: np.ndarray, answer: Answer) -> list[str]:
        corner = dropped(self.estimator.drop, self.model, observed[None]).any()
        return [_CORNER] if corner and not answer.supported else []


def admitted_draws(
    space: ParameterSpace, count: int, first: np.ndarray, more: Callable[[], np.ndarray]
) -> tuple[np.ndarray | None, float]:
    """`count` draws of z that meet the constraint, and the share of all draws that did.

    They come from `first` and then from calls of `more`. There are none if hardly any meet it.
    """
    least = min(LEAST_ADMITTED, space.acceptance / 2)
    kept, tried, found = [], 0, 0
    while found < count:
        z = more() if tried else first
        kept.append(z[np.isfinite(z).all(1) & space.admitted(z)])
        tried, found = tried + len(z), found + len(kept[-1])
        if tried >= 10 / least and found < least * tried:
            return None, found / tried
    return np.concatenate(kept)[:count], found / tried
