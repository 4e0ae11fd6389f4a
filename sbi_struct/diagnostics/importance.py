"""Which statistics carry the information on which parameters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import warn
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.nne.estimator import NNE
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.noise import require_sound_draws
from sbi_struct.inference.training_set import training_set
from sbi_struct.model.base import BaseModel
from sbi_struct.networks.heads import fit_baseline, gaussian_head, gaussian_loss, gaussian_outputs
from sbi_struct.networks.mlp import MLP
from sbi_struct.networks.scaling import Scaler
from sbi_struct.results.tables import Displayed, Table
from sbi_struct.simulation.run import checked_model
from sbi_struct.simulation.simulations import Budget

_HELD_OUT = 5000
_COPIES = 2  # of each simulation, each with its own statistic hidden


@dataclass(frozen=True, eq=False, repr=False)
class Importance(Displayed):
    """Two views of each statistic (rows) for each parameter (columns), averaged over the prior.

    Attributes:
        without: How much larger the error of the posterior mean gets when the statistic is left
            out; 0.5 is 50%. It is near zero for a statistic that the others can replace.
        alone: The share of the parameter's prior variance that the statistic explains by itself.
    """

    without: pd.DataFrame
    alone: pd.DataFrame
    warnings: list[str]

    def as_table(self) -> Table:
        rows = [["", *self.without.columns]]
        for name, rises in self.without.iterrows():
            pairs = zip(rises, self.alone.loc[name], strict=True)
            rows.append([str(name), *(f"{rise:+.0%} ({share:.2f})" for rise, share in pairs)])
        note = "The rise in error without the statistic, and in brackets its R² alone."
        return Table("Importance of the statistics", rows, [note], self.warnings)


def importance(
    model: BaseModel | Fit,
    simulations: Budget = None,
    seed: int = 0,
    *,
    progress: bool = True,
) -> Importance:
    """Measure what each statistic says about each parameter, whatever the estimator.

    One net learns the posterior mean both from all the statistics and with any one hidden. For
    importance near one dataset, pass `fit.refine(data)` in place of the model.
    """
    model = model.model if isinstance(model, Fit) else model
    model = checked_model(model)
    require_sound_draws(model)
    options, rng = NNE(), generator(seed, "importance")
    sample = training_set("importance", model, simulations, seed, progress)
    z, scaler = sample.z[sample.ok].astype(np.float32), sample.screen.scaler
    normal, held_out = scaler.normal_scores(sample.statistics), min(_HELD_OUT, len(z) // 5)
    size = normal.shape[1]

    # The first rows measure the errors below, so they are kept out of training.
    rows = np.tile(np.arange(held_out, len(z)), _COPIES)
    hidden = np.where(rng.uniform(size=len(rows)) < 0.2, size, rng.integers(size, size=len(rows)))
    x = _hide(scaler, normal[rows], hidden)
    baseline = fit_baseline(x, z[rows])
    net = MLP([x.shape[1], *options.hidden, gaussian_outputs(z.shape[1])], rng)
    label = "Training for importance"
    net, _ = options.train(gaussian_loss, net, baseline, (x, z[rows]), rng, label, progress)
    predict = jit(lambda net, x: gaussian_head(baseline, x, net(x)).mean)

    def error(hidden: int) -> np.ndarray:
        x = _hide(scaler, normal[:held_out], np.full(held_out, hidden))
        return np.sqrt(np.mean((np.asarray(predict(net, x)) - z[:held_out]) ** 2, 0))

    def table(body: list[np.ndarray]) -> pd.DataFrame:
        frame = pd.DataFrame(body, sample.screen.labels, model.space.z_layout.labels, float)
        return frame.rename_axis("statistic")

    full = error(size)
    warn(sample.screen.warnings)
    return Importance(
        without=table([error(j) / full - 1 for j in range(size)]),
        alone=table([_explained(column, z) for column in normal.T]),
        warnings=sample.screen.warnings,
    )


def _hide(scaler: Scaler, normal: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Inputs in which one statistic is marked, and replaced by its regression on the rest."""
    size = normal.shape[1]
    marks, precision = np.eye(size + 1, size)[hidden], scaler.whitening @ scaler.whitening
    surprise = normal @ precision / np.diag(precision)
    return np.hstack([scaler.whiten(normal - marks * surprise), marks]).astype(np.float32)


def _explained(statistic: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The adjusted R² of means within quantile bins of one statistic."""
    bins = int(np.clip(len(z) // 50, 2, 100))
    groups = pd.DataFrame(z).groupby(
        np.searchsorted(np.quantile(statistic, np.arange(1, bins) / bins), statistic)
    )
    within = ((z - groups.transform("mean").to_numpy()) ** 2).sum(0)
    return (1 - within / (len(z) - groups.ngroups) / z.var(0, ddof=1)).clip(0)
