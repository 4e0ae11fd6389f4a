"""Whether posteriors are right on average over the prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sbi_struct.core.errors import Notice, warn
from sbi_struct.core.options import check_count
from sbi_struct.core.seeds import generator
from sbi_struct.diagnostics.replications import check_fit, replicate
from sbi_struct.inference.fit import Fit
from sbi_struct.model.marginal import columns
from sbi_struct.model.space import ParameterSpace
from sbi_struct.results.answer import Answer
from sbi_struct.results.provenance import Provenance
from sbi_struct.results.tables import Displayed, Table
from sbi_struct.simulation.cluster import using
from sbi_struct.simulation.run import check_budget, require_survivors, simulate_at

_SIZE = 0.01  # of each of the three checks, over all parameters
_JOINT_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_LEAST = 20
_TINY = 1e-200


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Displayed):
    """Posteriors against the prior draws behind their data. `ss.calibration` makes one.

    Attributes:
        table: By parameter: `rank_p`, the p-value that the ranks are uniform; `coverage_90`;
            `r_squared` of the estimates for the truth; `z_rms`, the root mean square error in
            posterior sds, which should be 1, with its p-value `z_p`; and a `verdict`.
        ranks: The share of each posterior that lies below the truth (Talts et al. 2018).
        joint: By nominal level, how often the posterior's ellipsoid held all the true values.
        joint_p: The p-value that those coverages are right.
        joint_verdict: "ok", "overconfident" or "underconfident".
        recovery: `truth`, `estimate` and `sd` for each replication and parameter.
    """

    method: str
    table: pd.DataFrame
    ranks: pd.DataFrame
    joint: pd.Series
    joint_p: float
    joint_verdict: str
    recovery: pd.DataFrame
    replications: int
    failed: int
    warnings: list[str]
    origin: Provenance

    def as_table(self) -> Table:
        rows = [["", "Ranks p", "90% coverage", "R²", "Error / SD", "Its p", "Verdict"]]
        for name, row in self.table.iterrows():
            rows.append([str(name), *(f"{value:.3f}" for value in row.iloc[:-1]), row["verdict"]])
        joint = ", ".join(f"{self.joint[level]:.3f}" for level in (0.5, 0.9, 0.99))
        notes = [
            f"Joint 50, 90 and 99% regions cover {joint} (p = {self.joint_p:.3f}): "
            f"{self.joint_verdict}.",
            f"{len(self.ranks):,} of {self.replications:,} replications answered.",
        ]
        return Table(f"Calibration of {self.method}", rows, notes, self.warnings)

    def alarms(self) -> list[str]:
        verdicts = {f"'{name}'": verdict for name, verdict in self.table["verdict"].items()}
        verdicts["all parameters together"] = self.joint_verdict
        off = [f"{verdict} for {name}" for name, verdict in verdicts.items() if verdict != "ok"]
        if not off:
            return self.warnings
        message = Notice(
            "miscalibrated", f"The posteriors are {'; '.join(off)}. Fit with more simulations."
        )
        return [*self.warnings, message]


def calibration(
    fit: Fit,
    replications: int = 1000,
    seed: int = 0,
    *,
    verify: bool = True,
    progress: bool = True,
    executor: Any = None,
) -> Calibration:
    """Test whether a fit's posteriors are right on average over the prior.

    This is simulation-based calibration (Talts et al. 2018). It draws true values from the prior,
    simulates a dataset from each, and infers from it. Under a right posterior, the rank of the
    truth among the draws is uniform.

    Args:
        replications: The number of datasets.
        verify: False studies a posterior estimator's own answers, as `infer` gives them with that.
        executor: A Dask `Client` on which to simulate and infer.

    Example:
        study = ss.calibration(fit, replications=500)
        study.table["verdict"]
    """
    check_fit(fit)
    check_count("replications", replications, least=_LEAST)
    check_budget(fit.model, replications)
    space, rng = fit.model.space, generator(seed, "ties")
    z = space.draw(replications, seed, "calibration")
    values = space.values_of(z)
    with using(executor):
        runs = simulate_at(fit.model, values, seed, "calibration", progress=progress)
    require_survivors(fit.model, values, runs.statistics)
    whole, space = space, fit.backend.reported.space
    z = z[:, columns(whole.z_layout, space.z_layout)]
    values = values[:, columns(whole.layout, space.layout)]
    method, ties = fit.backend.title, rng.uniform(size=(replications, len(space.layout) + 1))

    def measure(row: int, answer: Answer) -> np.ndarray:
        """The estimates, their sds, the rank of each true value, and that of all together."""
        if answer.values is None or answer.z is None:
            raise ValueError(
                f"Calibration needs posterior draws, which {method} does not give. Use "
                "ss.coverage for its bias and RMSE."
            )
        draws = answer.z.reshape(-1, z.shape[1])
        precision = np.linalg.pinv(np.atleast_2d(np.cov(draws.T)))
        gaps = np.vstack([z[row], draws]) - draws.mean(0)
        distance = np.sum(gaps @ precision * gaps, 1)
        below = (answer.values < values[row]).sum((0, 1))
        counts = np.append(below, np.sum(distance[1:] < distance[0]))
        equal = np.append((answer.values == values[row]).sum((0, 1)), 0)
        ranks = (counts + ties[row] * (1 + equal)) / (len(draws) + 1)
        return np.concatenate([answer.estimate, answer.sd, ranks])

    size = 3 * len(space.layout) + 1
    with using(executor):
        study = replicate(fit, runs.statistics, seed, measure, size, progress, verify)
    if study.answered.sum() < _LEAST:
        raise ValueError(f"Too few replications to judge. {study.warnings[0]}")
    labels, truth = space.layout.labels, values[study.answered]
    index = pd.Index(np.flatnonzero(study.answered), name="replication")
    estimate, sd, ranks = np.split(study.measures[study.answered, :-1], 3, axis=1)
    joint = study.measures[study.answered, -1]
    joint_p, covered = _uniform_p(joint), {level: np.mean(joint < level) for level in _JOINT_LEVELS}
    parts = {"truth": truth, "estimate": estimate, "sd": sd}
    warnings = fit.model.warnings + runs.warnings + study.warnings
    warn(warnings)
    return Calibration(
        method=fit.backend.title,
        table=_table(truth, estimate, sd, ranks, space),
        ranks=pd.DataFrame(ranks, index, labels),
        joint=pd.Series(covered, name="coverage").rename_axis("level"),
        joint_p=joint_p,
        joint_verdict="ok" if joint_p >= _SIZE else _confidence(joint.mean() > 0.5),
        recovery=pd.concat({k: pd.DataFrame(v, index, labels) for k, v in parts.items()}, axis=1),
        replications=replications,
        failed=int((~study.answered).sum()),
        warnings=warnings,
        origin=fit.provenance("calibration", f"seed {seed}, {replications:,} replications", seed),
    )


def _uniform_p(ranks: np.ndarray) -> float:
    from scipy.stats import kstest  # slow to import

    return float(kstest(ranks, "uniform").pvalue)


def _discrete_p(squares: np.ndarray, variances: np.ndarray, step: float) -> float:
    """The p-value that squared errors average the posterior variances, if errors come in steps.

    Where errors are rare their number is Poisson, which gives the least variance of their sum.
    """
    gaps = squares - variances
    noise = max(np.sum(gaps**2), step**2 * np.sum(variances * (1 - 4 * variances / step**2)))
    return float(2 * ndtr(-abs(gaps.sum()) / np.sqrt(noise + step**4)))


def _confidence(over: bool) -> str:
    return "overconfident" if over else "underconfident"


def _table(
    truth: np.ndarray,
    estimate: np.ndarray,
    sd: np.ndarray,
    ranks: np.ndarray,
    space: ParameterSpace,
) -> pd.DataFrame:
    """`Calibration.table`, from arrays [replication, parameter]."""
    labels = space.layout.labels
    size, rows = _SIZE / len(labels), []
    for j in range(len(labels)):
        # Folded ranks pile up near 1 when a posterior is too narrow, and near 0 when too wide.
        folded, error = np.abs(2 * ranks[:, j] - 1), estimate[:, j] - truth[:, j]
        shift_p, width_p = _uniform_p(ranks[:, j]), _uniform_p(folded)
        # A discrete posterior often has an sd of zero, so its errors are set against the mean one.
        variance = np.mean(sd[:, j] ** 2) if labels[j] in space.levels else sd[:, j] ** 2
        squares = (error**2 + _TINY) / (variance + _TINY)
        spread = max(squares.std() / squares.mean(), np.sqrt(2)) / np.sqrt(len(squares))
        z_p = 2 * ndtr(-abs(np.log(squares.mean())) / spread)
        if labels[j] in space.levels:
            step = np.diff(space.levels[labels[j]].values).min()
            z_p = _discrete_p(error**2, sd[:, j] ** 2, step)
        faults = []
        if 2 * width_p < size or z_p < size:
            faults.append(_confidence(squares.mean() > 1 if z_p < size else folded.mean() > 0.5))
        lean = (ranks[:, j].mean() - 0.5) * np.sqrt(len(folded)) / ranks[:, j].std()
        if 2 * shift_p < size and (abs(lean) > 3 or not faults):
            faults.append("biased " + ("low" if lean > 0 else "high"))
        rows.append(
            {
                "rank_p": min(2 * min(shift_p, width_p), 1.0),
                "coverage_90": np.mean(folded < 0.9),
                "r_squared": 1 - np.mean(error**2) / truth[:, j].var(),
                "z_rms": np.sqrt(squares.mean()),
                "z_p": z_p,
                "verdict": ", ".join(faults) or "ok",
            }
        )
    return pd.DataFrame(rows, pd.Index(labels, name="parameter"))
