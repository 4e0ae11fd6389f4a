"""Statistics that some data cannot supply, and so must be left out of its estimate."""

from typing import NamedTuple

import numpy as np

from sbi_struct.core.errors import DataError, Notice, quoted
from sbi_struct.inference.screening import Screen
from sbi_struct.model.observed import Observed


class Lacking(NamedTuple):
    """The labels of the statistics that are NaN in the data, and of those that did not vary."""

    missing: list[str]
    stuck: list[str]
    in_use: list[str]  # those among both that the fit uses

    @classmethod
    def of(cls, screen: Screen, row: Observed) -> "Lacking":
        labels, gaps = screen.layout.labels, np.flatnonzero(np.isnan(row.statistics))
        missing = [labels[j] for j in gaps if j not in screen.untargeted]
        stuck = row.covariance.stuck if row.covariance else []
        stuck = [label for label in stuck if label in screen.labels and label not in missing]
        return cls(missing, stuck, [k for k in screen.labels if k in missing or k in stuck])

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.missing, *self.stuck)

    def require_enough(self, screen: Screen, parameters: int) -> None:
        if (left := len(screen.kept) - len(self.in_use)) < min(parameters, len(screen.kept)):
            raise DataError(
                f"{self.cause} That leaves {left} statistics for {parameters} parameters. Look "
                "for an empty cell, a constant series or the logarithm of a negative value, or "
                "change the statistic."
            )

    @property
    def cause(self) -> str:
        causes = []
        if self.missing:
            causes.append(f"Statistic {quoted(self.missing)} is NaN or missing in the data.")
        if self.stuck:
            causes.append(
                f"Statistic {quoted(self.stuck)} hardly varies between resamples of the data, as "
                "a median of counts may not, so its noise cannot be measured."
            )
        return " ".join(causes)

    @property
    def warnings(self) -> list[Notice]:
        message = f"{self.cause} It was left out, and the estimate rests on the others."
        if self.missing:
            message += (
                " If no cell should be empty, look for a constant series or the logarithm of a "
                "negative value."
            )
        return [Notice("statistic-left-out", message)] if self.names else []

    def refusal(self, estimator: str, simulates: bool) -> DataError:
        """For a fit that does not make itself again without them."""
        runs = "" if simulates else ", simulations"
        return DataError(
            f"{self.cause} {estimator} was trained with it, and needs a refit to leave it out: use "
            f"fit.without({list(self.names)}{runs}).infer(...). To fit only once, name it in the "
            "estimator's option untargeted."
        )
