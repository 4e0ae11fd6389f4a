"""The two stages of learning: what to average over rows, and what those averages say.

The first trains on short excerpts, of which a bounded number are held. What is worth averaging does
not depend on the sample size, and an excerpt teaches it at a fraction of the cost. The second
reduces each whole dataset to its features as it is simulated, and learns a normal posterior from
them. Its means are the learned statistics, as in Fearnhead and Prangle (2012).
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sbi_struct.core.errors import ModelError
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import child_seed, generator
from sbi_struct.core.threads import side_by_side
from sbi_struct.learning import pooling
from sbi_struct.learning.features import Features, features
from sbi_struct.learning.reading import Pilot, Reading
from sbi_struct.learning.summary import FeatureScaling
from sbi_struct.model.base import BaseModel
from sbi_struct.networks.heads import Baseline, fit_baseline, gaussian_loss, gaussian_outputs
from sbi_struct.networks.mlp import MLP, averaged
from sbi_struct.networks.training import Schedule, train
from sbi_struct.simulation.run import simulate_at

_ROWS = {"sample": 128, "series": 256, "panel": 256}  # of an excerpt
_MOST_PERIODS, _LEAST_UNITS = 32, 16  # of a panel's
MOST_BYTES = 2**28  # of all the excerpts that are held
_NUMBERS_AT_ONCE = 2**22
_HIDDEN = (64, 64, 64)
_LEAST_WORKED, _MOST_EXCERPTS = 200, 30_000


class Excerpt(NamedTuple):
    """A `summarize` that gives the features of part of a dataset, always in the same shapes."""

    reading: Reading
    periods: int
    units: int

    @classmethod
    def of(cls, pilot: Pilot) -> "Excerpt":
        (periods, units), rows = pilot.shape, _ROWS[pilot.reading.kind]
        periods = min(periods, _MOST_PERIODS if pilot.reading.kind == "panel" else rows)
        return cls(pilot.reading, periods, min(units, max(rows // periods, _LEAST_UNITS)))

    @np.errstate(all="ignore")
    def features(self, data: Any) -> Features:
        """Of the first periods, and of units that are evenly spaced, since they may be sorted."""
        x = self.reading(data)[:, : self.periods]
        chosen = np.linspace(0, x.shape[2] - 1, min(x.shape[2], self.units)).astype(int)
        return features(self.reading, x[..., chosen])

    def __call__(self, data: Any) -> dict[str, Any]:
        found = self.features(data)

        def padded(array: Any, periods: int = self.periods) -> Any:
            ends = (0, 0), (0, periods - array.shape[-2]), (0, self.units - array.shape[-1])
            return array.__array_namespace__().pad(array, ends[-array.ndim :])

        parts = {"cells": padded(found.cells), "present": padded(found.present)}
        parts |= {} if found.units is None else {"units": padded(found.units, 1)}
        return {"descriptions": found.descriptions, **parts}


def require_enough(worked: int, count: int) -> None:
    if worked < _LEAST_WORKED:
        raise ModelError(
            f"Only {worked} of {count:,} simulated datasets are finite, too few to learn from. "
            "Raise simulations, or narrow the prior to where the simulator works."
        )


def held_excerpts(model: BaseModel, wanted: int) -> int:
    """How many of the `wanted` excerpts fit in the memory that they are allowed."""
    return min(wanted, _MOST_EXCERPTS, MOST_BYTES // (2 * len(model.signature.statistics)))


def trained_pooling(
    model: BaseModel, like: Features, count: int, seed: int, progress: bool
) -> pooling.PoolingNet:
    """The first stage, for a model whose `summarize` is an `Excerpt`."""
    z, descriptions, *rows = _excerpts(model, count, seed, progress)
    x = FeatureScaling.of(descriptions, like.fit_count)(descriptions)
    inputs, size, rng = len(like.cells), z.shape[1], generator(seed, "pooling")
    hidden, products = int(np.clip(8 + inputs // 2, 16, 48)), min(6 + size, 24)
    net = pooling.PoolingNet.start(like, hidden, products, rng)
    head = MLP([x.shape[1] + net.outputs, *_HIDDEN[:2], gaussian_outputs(size)], rng)
    schedule = Schedule.usual(len(z), 64, int(np.clip(len(z) / 10, 400, 4000)))
    (net, _), _ = train(
        pooling.loss, (net, head), fit_baseline(x, z), (x, z, *rows), min(0.1, 500 / len(z)),
        schedule, rng, label="Learning what to average", progress=progress,
    )  # fmt: skip
    return net.in_numpy()


def _excerpts(model: BaseModel, count: int, seed: int, progress: bool) -> list[np.ndarray]:
    """z, and the parts of each excerpt that did not fail. Its inputs are in half precision."""
    layout, z = model.signature.statistics, model.space.draw(count, seed, "excerpts")
    held = {"z": np.empty(z.shape, np.float32)} | {
        name: np.empty((count, *shape), float if name == "descriptions" else np.float16)
        for name, shape in layout.shapes.items()
    }
    step, worked = max(_NUMBERS_AT_ONCE // len(layout), 1), 0
    with progress_bar("Simulating excerpts", count, progress) as bar:
        for start in range(0, count, step):
            own, stream = z[start : start + step], child_seed(seed, "excerpts", start)
            rows = simulate_at(model, model.space.values_of(own), stream, "excerpts").statistics
            ok = np.isfinite(rows).all(1)
            for name, part in ({"z": own[ok]} | layout.split(rows[ok])).items():
                held[name][worked : worked + ok.sum()] = part
            worked += ok.sum()
            bar.update(len(own))
    require_enough(worked, count)
    return [part[:worked] for part in held.values()]


def trained_head(
    x: np.ndarray, z: np.ndarray, rng: np.random.Generator, progress: bool, nets: int = 2
) -> tuple[MLP, Baseline]:
    """The second stage: the mean of some nets from inputs x to a normal posterior of z."""
    n, baseline, z = len(x), fit_baseline(x, z), z.astype(np.float32)
    # With hundreds of inputs, a net overfits sooner than one on a model's own statistics.
    schedule = replace(Schedule.usual(n, steps=2000), weight_decay=max(5000 / n, 0.1))

    def one(rng: np.random.Generator, progress: bool) -> MLP:
        net = MLP([x.shape[1], *_HIDDEN, gaussian_outputs(z.shape[1])], rng)
        shown: Any = {"label": "Learning the posterior", "progress": progress}
        return train(gaussian_loss, net, baseline, (x, z), 0.1, schedule, rng, **shown)[0]

    jobs = [partial(one, own, progress and not i) for i, own in enumerate(rng.spawn(nets))]
    return averaged(side_by_side(jobs)), baseline
