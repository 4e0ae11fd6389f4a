"""Statistics that some data cannot supply, and so must be left out of its estimate."""

from typing import Any, NamedTuple

import numpy as np

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.inference.screening import Screen
from sbi_struct.model.observed import Observed
from sbi_struct.model.sizes import SIZE, require_within


def suited(fit: Any, row: Observed, progress: bool) -> tuple[Any, Observed]:
    """The fit, or if the data lacks statistics that it uses, the same fit without them.

    The data comes back with any warning of that.
    """
    if fit.screen.sizes is not None or fit.model.size is not None:
        n = float(row.statistics[fit.screen.layout.labels.index(SIZE)])
        n = require_within(n, fit.screen.sizes) if fit.screen.sizes else round(n)
        if fit.model.size not in (None, n):
            raise DataError(f"This fit is for a {SIZE} of {fit.model.size:,}; got {n:,}.")
        fit = fit.at(n) if fit.model.grid else fit
    lacking = _Lacking.of(
        fit.screen, row.statistics, row.covariance.stuck if row.covariance else []
    )
    row = row._replace(warnings=row.warnings + lacking.warnings)
    if not lacking.in_use:
        return fit, row
    lacking.require_enough(fit.screen, fit.reported.space.dimension)
    able = fit.model.simulate is not None or fit.runs is not None
    if not able or (lacking.missing and not fit.refits_unasked):
        raise lacking.refusal(type(fit.estimator).__name__, able)
    if (names := (*lacking.missing, *lacking.stuck)) not in fit.refits:
        fit.refits[names] = fit.without(names, None, progress)
    return fit.refits[names], row


class _Lacking(NamedTuple):
    """The labels of the statistics that are NaN in the data, and of those that did not vary."""

    missing: list[str]
    stuck: list[str]
    in_use: list[str]  # those among both that the fit uses

    @classmethod
    def of(cls, screen: Screen, observed: np.ndarray, stuck: list[str]) -> "_Lacking":
        labels = screen.layout.labels
        missing = [
            labels[j] for j in np.flatnonzero(np.isnan(observed)) if j not in screen.untargeted
        ]
        stuck = [label for label in stuck if label in screen.labels and label not in missing]
        return cls(missing, stuck, [k for k in screen.labels if k in missing or k in stuck])

    def require_enough(self, screen: Screen, parameters: int) -> None:
        if (left := len(screen.kept) - len(self.in_use)) < min(parameters, len(screen.kept)):
            raise DataError(
                f"{self.cause} That leaves {left} statistics for {parameters} parameters. Look "
                "for an empty cell, a constant series or the logarithm of a negative value, or "
                "change the statistic."
            )

    @property
    def cause(self) -> str:
        missing = f"Statistic {quoted(self.missing)} is NaN or missing in the data."
        stuck = (
            f"Statistic {quoted(self.stuck)} hardly varies between resamples of the data, as a "
            "median of counts may not, so its noise cannot be measured."
        )
        return " ".join([missing] * bool(self.missing) + [stuck] * bool(self.stuck))

    @property
    def warnings(self) -> list[str]:
        check = (
            " If no cell should be empty, look for a constant series or the logarithm of a negative"
            " value."
        ) * bool(self.missing)
        message = f"{self.cause} It was left out, and the estimate rests on the others.{check}"
        return [message] * bool(self.missing or self.stuck)

    def refusal(self, estimator: str, simulates: bool) -> DataError:
        """For a fit that does not make itself again without them."""
        runs = "" if simulates else ", simulations"
        return DataError(
            f"{self.cause} {estimator} was trained with it, and needs a refit to leave it out: use "
            f"fit.without({self.missing + self.stuck}{runs}).infer(...). To fit only once, name it "
            "in the estimator's option untargeted."
        )
