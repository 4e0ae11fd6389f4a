"""The learned statistics of one dataset: the function that a learned model has as `summarize`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core import archive, codec
from sbi_struct.core.codec import record
from sbi_struct.core.errors import ModelError
from sbi_struct.core.types import FilePath
from sbi_struct.core.version import __version__
from sbi_struct.learning.features import features
from sbi_struct.learning.pooling import PoolingNet
from sbi_struct.learning.reading import Reading
from sbi_struct.model.base import AnyModel, BaseModel
from sbi_struct.model.outputs import Joined
from sbi_struct.networks.heads import Baseline
from sbi_struct.networks.mlp import MLP
from sbi_struct.networks.scaling import Scaler, fit_scaler
from sbi_struct.simulation.identity import identity, with_policies
from sbi_struct.simulation.migration import policies_in, require_same

_ROUNDING = 1e-5  # of a description's size, within which it counts as constant
_NUDGE = 1e-12  # of each value in a dataset
_MOST_MOVE = 0.01  # that a nudge gives a real description, as a share of its range over the prior
_LEAST_EIGENVALUE = 0.05
_FAR = 10.0  # sds, beyond which a mean counts like its log
_SCALING_ROWS = 8000


@np.errstate(all="ignore")
def raw_features(reading: Reading, net: PoolingNet, data: object) -> Any:
    """A dataset's descriptions, followed by the means that the net takes over its rows."""
    found = features(reading, reading(data))
    parts = found.descriptions, net(found.cells, found.units, found.present)
    return found.cells.__array_namespace__().concatenate(parts).astype(float)


def varying(rows: np.ndarray) -> np.ndarray:
    """Which columns vary by more than rounding."""
    size = np.median(np.abs(rows), axis=0)
    return np.ptp(rows, axis=0) > _ROUNDING * np.where(size < 1e-3, size, np.maximum(size, 1e-2))


@np.errstate(all="ignore")
def without_rounding(raw: np.ndarray, reading: Reading, datasets: Iterable[object]) -> np.ndarray:
    """Rows of raw features, with zero for each description that holds nothing but rounding.

    The mean of demeaned data is one. Its size cannot show that, since the data's units may be tiny,
    and normal scores would make it a full input. But a nudge to the last digits of a few `datasets`
    moves it about as far as the whole prior does.
    """
    rng, moves = np.random.default_rng(0), []
    for data in datasets:
        x = reading(data)
        found, nudged = features(reading, x), x * (1 + _NUDGE * rng.standard_normal(x.shape))
        moves.append(features(reading, nudged).descriptions - found.descriptions)
    # The nudge is too small to move those in single precision, but they have no units.
    single = np.concatenate([np.full(len(one), one.dtype == np.float32) for one in found.parts])
    move = pd.DataFrame(moves).abs().median().to_numpy() + single * np.finfo(np.float32).eps
    described = raw[:, : len(move)]
    noise = move > _MOST_MOVE * np.ptp(described, axis=0)
    noise[len(move) - found.fit_count :] = False  # no scaling blows these up, and none drops them
    return np.where(np.pad(noise & varying(described), (0, len(raw.T) - len(move))), 0, raw)


@record("FeatureScaling")
class FeatureScaling(NamedTuple):
    """From raw features to a net's inputs.

    Descriptions may span orders of magnitude, and go to normal scores. The means that follow them
    are only standardized, since what they add lies in small differences among them. Whitening comes
    last. To bend its outputs would blur each precise description with all the others.
    """

    described: np.ndarray  # positions of the descriptions that vary
    scaler: Scaler
    centre: np.ndarray  # of each mean
    spread: np.ndarray
    whitening: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, means: int = 0) -> "FeatureScaling":
        descriptions, last = np.split(rows, [rows.shape[1] - means], axis=1)
        described = np.flatnonzero(varying(descriptions))
        if not len(described):
            raise ModelError(
                "The data is the same in all simulations. Check that simulate uses its key and its "
                "parameters."
            )
        scaler = fit_scaler(descriptions[:, described], _SCALING_ROWS)
        plain = cls(described, scaler, last.mean(0), last.std(0) + 1e-4, np.zeros(0))
        x = plain._joined(rows[:_SCALING_ROWS])
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
        return plain._replace(whitening=axes / np.sqrt(variances + _LEAST_EIGENVALUE) @ axes.T)

    def _joined(self, raw: Any) -> Any:
        xp, scores = raw.__array_namespace__(), self.scaler.normal_scores(raw[..., self.described])
        means = (raw[..., raw.shape[-1] - len(self.centre) :] - self.centre) / self.spread
        return xp.concatenate([scores, _FAR * xp.asinh(means / _FAR)], axis=-1)

    def __call__(self, raw: Any) -> Any:
        return (self._joined(raw) @ self.whitening).astype(np.float32)


@record("LearnedStatistics")
@dataclass(frozen=True, eq=False)
class LearnedStatistics:
    """All that `ss.learn_statistics` found. Its fields are part of the file format."""

    reading: Reading
    net: PoolingNet
    scaling: FeatureScaling
    head: MLP  # from scaled features to a normal posterior of z
    baseline: Baseline
    parameters: list[str]  # the labels of z
    places: dict[str, int]  # among the `candidates`, of each statistic that goes with the means
    # For each check that the model holds constant: its value, and the change that would matter.
    constants: dict[str, tuple[float, float]]
    gain: pd.DataFrame

    def __call__(self, data: object) -> dict[str, Any]:
        found = self.candidates(raw_features(self.reading, self.net, data))
        xp, named = found.__array_namespace__(), {k: found[j] for k, j in self.places.items()}
        for name, (value, slack) in self.constants.items():
            named[name] = xp.where(xp.abs(named[name] - value) <= slack, value, named[name])
        return {"learned": {label: found[j] for j, label in enumerate(self.parameters)}} | named

    @np.errstate(all="ignore")
    def candidates(self, raw: Any) -> Any:
        """The posterior means of z, the logs of its conditional sds, and the raw features."""
        xp, x, size = raw.__array_namespace__(), self.scaling(raw), len(self.baseline.scale)
        output: Any = (self._head_in_numpy if xp is np else self.head)(x)
        shift, stretch = output[..., :size], output[..., size : 2 * size]
        means = self.baseline.location(x, shift)
        return xp.concatenate([means, stretch + np.log(self.baseline.scale), raw], axis=-1)

    @property
    def spreads(self) -> tuple[str, ...]:
        """The names of the statistics that are posterior sds."""
        return tuple(name for name, j in self.places.items() if j < 2 * len(self.parameters))

    @property
    def learned(self) -> "LearnedStatistics":
        """By this a model finds them within its `summarize`."""
        return self

    def save(self, path: FilePath, model: BaseModel) -> None:
        """The keys are part of the file format."""
        arrays: dict[str, Any] = {}
        values = {"learned": self, "model": identity(model)}
        header = {name: codec.encode(value, arrays, name) for name, value in values.items()}
        archive.write(path, {"kind": "statistics", "release": __version__, **header}, arrays)

    @cached_property
    def _head_in_numpy(self) -> Callable[[np.ndarray], np.ndarray]:
        return self.head.in_numpy()


def attached(model: AnyModel, learned: LearnedStatistics) -> AnyModel:
    """The model with these statistics after its own."""

    def change(one: BaseModel) -> BaseModel:
        redundant = one.redundant or bool(learned.constants)
        return replace(one, summarize=Joined(one.summarize, learned), redundant=redundant)

    return model.changed(change)


def load(path: FilePath, header: dict, arrays: dict, model: object) -> BaseModel:
    """The model with the statistics in a file that has been read, if they were learned from it."""
    if not isinstance(model, BaseModel) or model.simulate is None:
        raise ModelError(
            f"'{path}' holds learned statistics. Give the model that they were learned from, as in "
            "ss.load(path, model)."
        )
    with archive.understood(path):
        learned, saved = (codec.decode(header[key], arrays) for key in ("learned", "model"))
    model = model.today()
    model = model if model.learned else attached(model, learned)
    require_same(path, with_policies(path, model, policies_in(saved)), saved)
    return model
