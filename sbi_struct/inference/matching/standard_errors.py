"""Standard errors, the J test and the tables that go with a point estimate."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sbi_struct.core.errors import quoted
from sbi_struct.inference.gmm import whitener_of
from sbi_struct.inference.matching.search import PointEstimate, Search
from sbi_struct.results.answer import Answer

_LEAST_SIZE = 0.01  # of a singular value: a standard error of 100 prior sds
_RIPPLES = 3.0  # a slope must be this many times the members' disagreement about it
_REJECTED = 0.01


class Sandwich(NamedTuple):
    """In coordinates, on the map's own scale."""

    sensitivity: np.ndarray
    covariance: np.ndarray
    sizes: np.ndarray  # singular values of the whitened Jacobian
    axes: np.ndarray
    resolved: np.ndarray  # the axes along which the moments move
    loose: np.ndarray  # the coordinates that the other axes leave undetermined

    @property
    def weak(self) -> np.ndarray:
        """The coordinates whose standard errors exceed the prior's sd."""
        return self.loose | (np.diag(self.covariance) > 1)


def sandwich(point: PointEstimate) -> Sandwich:
    weights, total, slopes = point.task.whitener, point.discrepancy, point.slopes
    white = whitener_of(weights @ point.weighting_covariance @ weights.T) @ weights @ slopes
    _, sizes, axes = np.linalg.svd(white[0], full_matrices=False)
    ripples = np.sqrt((((white - white[0]) @ axes.T) ** 2).sum((0, 1)) / max(len(white) - 1, 1))
    resolved = sizes > np.maximum(_RIPPLES * ripples, max(_LEAST_SIZE, 1e-7 * sizes[0]))
    sensitivity = (
        axes[resolved].T @ np.linalg.pinv(weights @ slopes[0] @ axes[resolved].T) @ weights
    )
    # Along the other axes, the estimate is no better than a draw from the prior.
    known, unknown = sensitivity @ total @ sensitivity.T, axes[~resolved].T @ axes[~resolved]
    loose = np.diag(unknown) > np.diag(known)
    return Sandwich(sensitivity, known + unknown, sizes, axes, resolved, loose)


def j_test(point: PointEstimate, parts: Sandwich) -> tuple[float, int, float]:
    """The whitened misfit that no move within the bounds could remove. Valid for any weights."""
    whitener, task = whitener_of(point.discrepancy), point.task
    misfit = whitener @ (point.moments[0] - point.noise.shift - task.target)
    free = (task.low < point.position) & (point.position < task.high)
    moves = whitener @ point.slopes[0] @ (parts.axes[parts.resolved] * free).T
    removable, _, rank, _ = np.linalg.lstsq(moves, misfit, rcond=1e-9)
    degrees = int(np.linalg.matrix_rank(whitener * np.sqrt(np.diag(point.discrepancy))) - rank)
    value = float(np.sum((misfit - moves @ removable) ** 2))
    return value, degrees, float(special.chdtrc(degrees, value)) if degrees > 0 else np.nan


def no_answer(search: Search, point: PointEstimate) -> Answer:
    message = (
        "There is no estimate: most simulations fail wherever the search went. Mend the "
        "simulator, or narrow the prior to where it works."
    )
    return Answer.none(search.moments.coordinates.space, message, *point.noise.warnings)


def answer_of(search: Search, point: PointEstimate, parts: Sandwich) -> Answer:
    coordinates = search.moments.coordinates
    space, units = coordinates.space, coordinates.slopes(point.position)
    covariance, loose = units @ parts.covariance @ units.T, np.abs(units) @ parts.loose > 0
    covariance[loose], covariance[:, loose] = np.nan, np.nan
    covariance[loose, loose] = np.inf
    return Answer(
        coordinates.values_of(point.position),
        covariance,
        limits=space.bounds,
        p_value=j_test(point, parts)[2],
        converged=point.settled and point.ends.converged[point.ends.cost[:, 0].argmin(), 0],
    )


def describe(search: Search, point: PointEstimate, parts: Sandwich, answer: Answer) -> None:
    """Add the notes, the tables and the J test's warning."""
    value, degrees, p_value = j_test(point, parts)
    if answer.measured:
        value, p_value = answer.measured.j_test(value, degrees)
        answer.p_value = p_value
    source = "the model" if point.covariance is None else "the given covariance"
    extra = search.moments.error_source
    answer.notes = [
        f"Sandwich standard errors from {source}{f', with {extra}' if extra else ''}.",
        f"J = {value:.2f} on {degrees} degrees of freedom, p = {p_value:.3f}."
        if np.isfinite(p_value)
        else "There are too few clusters for a J test."
        if degrees > 0
        else "No moment is left over for a J test.",
    ]
    answer.diagnostics |= _tables(search, point, parts, answer)
    answer.diagnostics["j_test"] = pd.DataFrame(
        {"statistic": [value], "degrees": [degrees], "p_value": [p_value]}, ["J"]
    )
    if p_value < _REJECTED:
        misfit = answer.diagnostics["moments"]["t"].abs().fillna(0)
        answer.warnings.append(
            f"The J test rejects the model (p = {p_value:.2g}), above all in "
            f"{quoted(misfit[misfit >= 0.7 * misfit.max()].index)}. The estimate then depends on "
            "the weights, and its standard errors may be wrong. Change the model, or report the "
            "misfit."
        )


def _tables(
    search: Search, point: PointEstimate, parts: Sandwich, answer: Answer
) -> dict[str, pd.DataFrame]:
    moments, total = search.moments, point.discrepancy
    total = total / (answer.measured.widening if answer.measured else 1)  # the statistics' own
    coordinates, stretch = moments.coordinates, moments.warp.slope(point.observed)
    names, labels = _index(search.screen.labels), _index(coordinates.space.layout.labels)
    sd = np.sqrt(np.diag(total))
    left = np.eye(len(sd)) - point.slopes[0] @ parts.sensitivity
    spread = np.sqrt(np.einsum("ij,jk,ik->i", left, total, left).clip(0))
    misfit = moments.warp(point.observed) - point.moments[0]
    fit = {
        "observed": point.observed,
        "model": moments.warp.inverse(point.moments[0]),
        "se": sd / stretch,
        "t": misfit / np.where(spread > 0.01 * sd, spread, np.nan),
    }
    sensitivity = coordinates.slopes(point.position) @ parts.sensitivity
    sensitivity[np.isinf(answer.sd)] = np.nan
    reached = np.flatnonzero(np.isfinite(point.ends.cost[:, 0]))
    reached = reached[point.ends.cost[reached, 0].argsort()]
    tables = {
        "moments": pd.DataFrame(np.stack(list(fit.values()), 1), names, list(fit)),
        "sensitivity": pd.DataFrame(sensitivity * stretch, labels, names),
        "scaled_sensitivity": pd.DataFrame(sensitivity * sd / answer.sd[:, None], labels, names),
        "singular_values": pd.DataFrame(
            parts.axes, pd.Index(parts.sizes, name="value"), coordinates.space.z_layout.labels
        ),
        "minima": pd.DataFrame(
            coordinates.values_of(point.ends.position[reached, 0]),
            pd.Index(point.ends.cost[reached, 0], name="criterion"),
            labels,
        ),
    }
    if moments.members > 1:
        folds = coordinates.values_of(point.task.start[1:])
        tables["folds"] = pd.DataFrame(folds, pd.RangeIndex(len(folds), name="fold"), labels)
        spreads = zip(labels, folds.std(0, ddof=1), strict=True)
        listed = ", ".join(f"{label} {value:.2g}" for label, value in spreads)
        answer.notes.append(f"SD of the estimate across {len(folds)} folds: {listed}.")
    return tables


def _index(labels: list[str]) -> pd.Index:
    return pd.Index(labels, dtype=object)
