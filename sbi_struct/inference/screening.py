"""Sorting out simulations before any estimator uses them: failures and useless statistics."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.errors import DataError, ModelError, Notice, quoted
from sbi_struct.core.seeds import generator
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.misfit.stated import Stated, places
from sbi_struct.inference.support import SupportCheck
from sbi_struct.model.base import BaseModel
from sbi_struct.model.layout import Layout
from sbi_struct.model.sizes import dithered
from sbi_struct.networks.scaling import Scaler, fit_scaler
from sbi_struct.numerics.warp import Warp, spread_and_step
from sbi_struct.simulation.run import region, require_survivors

_ROUNDING = 2e-6  # float32 leaves this much relative noise in quantities that are equal
_EXACTNESS = 1e-4  # of its spread: how closely an equilibrium condition is held
_ROWS = 4096
_LEAST_SURVIVORS = 10


@record("Indexed")
class Indexed(NamedTuple):
    """Simulated statistics without their parameters, for which indices of them stand in."""

    statistics: np.ndarray
    warp: Warp
    axes: np.ndarray  # from the warped statistics to one index for each parameter


@record("Screen")
@dataclass(frozen=True)
class Screen:
    """Which statistics an estimator uses, and what the simulations showed of them."""

    layout: Layout
    simulations: int  # how many were made
    kept: np.ndarray  # positions of the statistics in use
    constants: dict[int, float]  # the value of each statistic that never varied, by position
    scaler: Scaler
    support: SupportCheck
    warnings: list[str]
    # Of each statistic in use:
    conditions: np.ndarray  # whether it is an equilibrium condition
    spread: np.ndarray  # over the prior
    step: np.ndarray  # the usual step between its values
    tolerance: np.ndarray | None = None  # the sd of the error that the user allows it, if any
    jitter: np.ndarray | None = None  # that of the error which a refined fit allows it
    untargeted: tuple[int, ...] = ()  # positions of the statistics that the user has held out
    set_aside: tuple[int, ...] = ()  # positions of constant or redundant ones that got no warning
    sizes: tuple[int, int] | None = None  # the least and the largest sample, if they differ
    simulated: Sample | None = None  # some of the simulations, for a fit without its simulator
    indexed: Indexed | None = None  # in place of those, if their parameters were not kept
    troubled: bool = False  # whether `warnings` tell of simulations that failed or raised flags

    def simulated_like(self, observed: np.ndarray) -> Sample:
        """The kept simulations, or of those at several sample sizes the nearest to the data's."""
        sample = self.simulated
        assert sample is not None
        if self.sizes is None:
            return sample
        j = self._size_column
        distance = np.abs(np.log(sample.statistics[:, j] / observed[j]))
        sample = sample.take(distance <= np.quantile(distance, 0.1))
        sample.statistics[:, j] = observed[j]
        return sample

    def size_of(self, observed: np.ndarray) -> int:
        return round(observed[self._size_column])

    @property
    def _size_column(self) -> int:
        """Among the statistics in use, the sample size comes just before any conditions."""
        return int(np.sum(~self.conditions)) - 1

    @property
    def notes(self) -> list[str]:
        names = quoted(self.layout.labels[j] for j in self.set_aside)
        return [f"Constant or redundant, and so not used: {names}."] if names else []

    @property
    def labels(self) -> list[str]:
        return [self.layout.labels[j] for j in self.kept]

    @property
    def error_variances(self) -> np.ndarray:
        """Of the errors that each statistic in use is allowed whatever the data."""
        sds = (self.tolerance, self.jitter)
        return sum((sd**2 for sd in sds if sd is not None), np.zeros(len(self.kept)))

    def blurred(self, statistics: np.ndarray, seed: int) -> np.ndarray:
        """Rows of simulated statistics in use, with draws of those errors added."""
        return _blurred(statistics, np.sqrt(self.error_variances), seed)

    def with_errors(self, covariance: np.ndarray, units: np.ndarray | float = 1.0) -> np.ndarray:
        """A covariance of the statistics times `units`, with that of those errors added."""
        return covariance + np.eye(len(self.kept)) * (units**2 * self.error_variances)[..., None]

    def sampled(self, covariance: np.ndarray) -> np.ndarray:
        """The covariance without the conditions' part, since their targets are exact."""
        return covariance * np.outer(*[~self.conditions] * 2)

    def floored(self, covariance: np.ndarray, units: np.ndarray | float = 1.0) -> np.ndarray:
        """Give some variance to a statistic that has none, whose weight would be infinite.

        That is an exact condition, or a count that did not vary in the simulations.
        """
        variance = np.diagonal(covariance, axis1=-2, axis2=-1)
        least = (units * np.where(self.conditions, _EXACTNESS * self.spread, self.step / 30)) ** 2
        lacking = variance <= np.where(self.conditions, least / 2, 1e-12 * least)
        return covariance + np.eye(len(self.kept)) * (lacking * least)[..., None]

    def select_covariance(self, covariance: np.ndarray) -> np.ndarray:
        """The part of the user's covariance that concerns the statistics in use."""
        covariance = covariance[np.ix_(self.kept, self.kept)]
        covariance += np.diag((self.conditions * _EXACTNESS * self.spread) ** 2)
        if (exact := np.diag(covariance) <= 0).any():
            raise DataError(
                f"covariance gives {quoted(np.array(self.labels)[exact])} no variance. Give every "
                "statistic its sampling variance, or leave it out with fit.without."
            )
        return covariance

    def changed_constants(self, observed: np.ndarray) -> dict[str, str]:
        """Describe each statistic that was constant in the simulations and differs in the data."""
        return {
            self.layout.labels[j]: f"{observed[j]:.4g}, always simulated as {value:.4g}"
            for j, value in self.constants.items()
            if not np.isclose(observed[j], value, rtol=1e-4, atol=0 if value else 1e-12)
            and not np.isnan(observed[j])
        }

    def support_warnings(self, observed: np.ndarray, robust: bool, supported: bool) -> list[Notice]:
        """Warnings if the observed statistics are unlike every simulation.

        They are `supported` if later simulations have come near those in use.
        """
        changed = self.changed_constants(observed)
        if supported and not changed:
            return []
        if not (robust and changed):
            return self.support.warnings(observed[self.kept], self.labels, changed)
        listed = "; ".join(f"'{label}' is {where}" for label, where in changed.items())
        message = (
            f"The model cannot match a statistic that it holds constant: {listed}. The robust "
            "estimate gives it no weight; report that with the estimate."
        )
        others = [] if supported else self.support.warnings(observed[self.kept], self.labels, {})
        return [Notice("constant-differs", message), *others]


def screen(
    model: BaseModel,
    z: np.ndarray,
    statistics: np.ndarray,
    warnings: list[str],
    noisy: bool = True,
    posterior: bool = True,
    unknowns: int | None = None,
    stated: Stated | None = None,
) -> Screen:
    """Report failed simulations, and set constant and redundant statistics aside.

    Args:
        z: The standard-normal coordinates of each simulation's parameters.
        warnings: What simulating has found already.
        noisy: Whether the statistics have sampling noise. Without it they follow from one another,
            though their observed values do not, so none counts as redundant.
        posterior: Whether to warn if there are fewer statistics than `unknowns`, which are by
            default all the parameters.
        stated: The user's tolerances and untargeted statistics.
    """
    space, layout = model.space, model.signature.statistics
    labels, values = np.array(layout.labels), space.values_of(z)
    require_survivors(model, values, statistics)
    ok = np.isfinite(statistics).all(1)
    warnings = [*warnings, *failure_warnings(model, values, statistics)]
    troubled = bool(warnings)
    if ok.sum() < _LEAST_SURVIVORS:
        raise ModelError(
            f"Only {ok.sum()} of {len(ok):,} simulations gave finite statistics, too few to learn "
            "from. Raise simulations, or narrow the prior to where the simulator works."
        )

    finite, (tolerance, untargeted) = statistics[ok], stated or Stated.of(layout, None, None)
    targeted = ~untargeted
    targeted[places(layout, model.left_out, "left_out")] = False
    constant = np.ptp(finite, axis=0) <= _constant_tolerance(finite) * np.abs(finite).max(0)
    constant &= targeted
    if constant[targeted].all():
        raise ModelError(
            f"Every statistic ({quoted(labels[targeted])}) is the same in all simulations. Check "
            "that simulate uses its parameters and that summarize uses the data."
        )
    if constant.any() and not model.redundant:
        message = (
            f"Statistic {quoted(labels[constant])} is constant across the simulations. It says "
            "nothing about the parameters and is ignored; remove it from summarize."
        )
        warnings.append(Notice("idle-statistic", message))
    constants = {int(j): float(finite[0, j]) for j in np.flatnonzero(constant & (tolerance == 0))}
    varying, finite = np.flatnonzero(targeted & ~constant), _blurred(finite, tolerance, 0)
    copies = _redundant(finite[:_ROWS, varying]) if noisy else {}
    for j, sources in () if model.redundant else copies.items():
        message = (
            f"Statistic '{labels[varying[j]]}' is redundant: it follows from "
            f"{quoted(labels[varying[sources]])}. It is ignored; remove it from summarize."
        )
        warnings.append(Notice("idle-statistic", message))
    idle = np.union1d(np.flatnonzero(constant), varying[list(copies)])
    kept = np.delete(varying, list(copies))
    unknowns = unknowns or space.dimension
    if posterior and len(kept) < unknowns:
        message = (
            f"There are fewer usable statistics ({len(kept)}) than parameters ({unknowns}),"
            " so the parameters are not all identified: in some direction the posterior is the "
            "prior. Add statistics or fix parameters."
        )
        warnings.append(Notice("few-statistics", message))
    sized = bool(model.grid) and model.signature.size_column in kept
    scaler = fit_scaler(dithered(finite, model)[:, kept])
    support = SupportCheck.of(scaler, z[ok], finite[:, kept])
    support = support if noisy else replace(support, farthest=np.inf)
    conditions = kept >= len(model.signature.observable)
    scales = spread_and_step(finite[:, kept])
    return Screen(
        layout, len(ok), kept, constants, scaler, support, warnings, conditions, *scales,
        tolerance=tolerance[kept] if tolerance[kept].any() else None,
        untargeted=tuple(np.flatnonzero(untargeted).tolist()),
        set_aside=tuple(map(int, idle)) if model.redundant else (),
        sizes=(model.grid[0], model.grid[-1]) if sized else None,
        troubled=troubled,
    )  # fmt: skip


def _blurred(statistics: np.ndarray, sd: np.ndarray, seed: int) -> np.ndarray:
    if not sd.any():
        return statistics
    return statistics + sd * generator(seed, "errors").standard_normal(statistics.shape)


def failure_warnings(model: BaseModel, values: np.ndarray, statistics: np.ndarray) -> list[str]:
    """Say how many simulations failed, and in which region of the parameters."""
    bad = ~np.isfinite(statistics)
    failed = bad.any(1)
    if not failed.any():
        return []
    names = quoted(np.array(model.signature.statistics.labels)[bad.any(0)], most=3)
    message = (
        f"Statistic {names} is NaN or infinite in {failed.sum():,} of {len(failed):,} simulations"
        f"{region(model, values, failed)}. They were left out, which lowers the prior's weight "
        "where simulations fail. Narrow the prior or add a constraint."
    )
    return [Notice("failed-simulations", message)]


def _constant_tolerance(x: np.ndarray) -> np.ndarray:
    """The relative range that rounding alone explains, in each column's own precision."""
    with np.errstate(over="ignore"):
        single = (x[:_ROWS] == x[:_ROWS].astype(np.float32)).all(0)
    return np.where(single, _ROUNDING, 1e-13)


def _redundant(x: np.ndarray) -> dict[int, list[int]]:
    """Columns that are a monotone or a linear function of earlier ones, with those columns."""
    centred = x - x[np.argsort(x[:, 0])[len(x) // 2]]  # a row, so that linear relations survive
    size = np.array([np.median(np.abs(c[c != 0])) if c.any() else 1.0 for c in centred.T])
    rows = centred / size
    rows /= np.sqrt(1 + np.mean(rows**2, 1, keepdims=True))  # or one outlier makes all collinear
    kept: list[int] = []
    copies: dict[int, list[int]] = {}
    by_ranks: dict[bytes, int] = {}
    basis = np.zeros(rows.T.shape)  # orthonormal, and spanning the kept columns
    for j, column in enumerate(np.ascontiguousarray(rows.T)):
        ranks = np.unique(x[:, j], return_inverse=True)[1]
        if ranks.tobytes() in by_ranks and len(x) >= 100:  # fewer rows can agree by chance
            copies[j] = [by_ranks[ranks.tobytes()]]
            continue
        left, known = column, basis[: len(kept)]
        for _ in range(2):  # Gram-Schmidt, and again for what rounding left
            left = left - known @ left @ known
        follows = np.linalg.norm(left) <= _ROUNDING * np.linalg.norm(column)
        if follows and column.any() and len(x) > 2 * len(kept):
            slopes = np.linalg.lstsq(known @ rows[:, kept], known @ column)[0]
            copies[j] = [i for i, b in zip(kept, slopes, strict=True) if abs(b) > 1e-4]
            continue
        basis[len(kept)] = left / (np.linalg.norm(left) or 1)
        by_ranks |= {ranks.tobytes(): j, (ranks.max() - ranks).tobytes(): j}
        kept.append(j)
    return copies
