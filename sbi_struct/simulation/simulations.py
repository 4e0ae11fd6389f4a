"""A table of simulations: the parameters of each and the statistics it gave."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, ModelError, quoted
from sbi_struct.core.seeds import generator
from sbi_struct.model.base import BaseModel, Signature
from sbi_struct.model.frames import in_pandas, numbers, require_names
from sbi_struct.model.layout import Layout
from sbi_struct.model.references import References

_MOST_ROWS, _MOST_T = 20_000, 5.5  # that are compared with the prior; a t ratio
_MOST_TIMEOUTS, _MOST_ERRORS, _FEW = 0.02, 0.25, 2  # shares of the calls; calls that never count


@dataclass(frozen=True, eq=False, repr=False)
class Simulations:
    """Draws from the prior and their statistics, a row each. A failed run has NaN or inf.

    Make one with `ss.simulate` or `Simulations.from_frames`.

    Attributes:
        parameters: A column for each parameter, or for each element of a vector.
        statistics: The same for the statistics.
        warnings: What simulating found. A fit on these runs repeats them.
    """

    parameters: pd.DataFrame
    statistics: pd.DataFrame
    warnings: list[str] = field(default_factory=list)
    causes: dict[int, str] = field(default_factory=dict)  # of a black box's failures, by row
    timeouts: int = 0  # how many of those ran past their time
    seed: int | None = None  # unknown for runs made elsewhere
    references: References | None = None  # of the code that made them

    @classmethod
    def from_frames(cls, parameters: pd.DataFrame, statistics: pd.DataFrame) -> "Simulations":
        """Runs made elsewhere. The parameters must be draws from the model's prior.

        Columns are matched to the model by name, and rows to each other by index.
        """
        parameters, statistics = (pd.DataFrame(in_pandas(one)) for one in (parameters, statistics))
        rows, others = parameters.index, statistics.index
        if not rows.equals(others):
            if len(rows) != len(others) or not rows.is_unique or not rows.isin(others).all():
                raise DataError(
                    f"parameters has {len(rows):,} rows and statistics {len(others):,}, and their "
                    "indexes differ. Give both the same index, one row for each simulation."
                )
            statistics = statistics.loc[rows]
        return cls(parameters.reset_index(drop=True), statistics.reset_index(drop=True))

    @property
    def failures(self) -> pd.DataFrame:
        """The parameters of each failed run, and its `cause`."""
        bad = ~np.isfinite(_floats(self.statistics))
        rows, names = np.flatnonzero(bad.any(1)), self.statistics.columns
        causes = [
            self.causes.get(int(row)) or f"{quoted(names[bad[row]], 3)} is NaN or infinite"
            for row in rows
        ]
        table = self.parameters.iloc[rows].copy()
        table.insert(table.shape[1], "cause", causes, allow_duplicates=True)
        return table

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves out the references, which hold the model's code."""
        return vars(self) | {"references": None}

    def __len__(self) -> int:
        return len(self.parameters)

    def __repr__(self) -> str:
        return (
            f"Simulations({len(self):,} runs, {self.parameters.shape[1]} parameters, "
            f"{self.statistics.shape[1]} statistics)"
        )

    def described(self, model: BaseModel) -> BaseModel:
        """A model without a simulator, given the statistics that these runs have."""
        if not len(self.statistics.columns) or not all(isinstance(k, str) for k in self.statistics):
            raise DataError("The columns of statistics need names. Give each one as text.")
        layout = Layout(dict.fromkeys(self.statistics, ()))
        return model.copy_with(signature=Signature(None, layout, layout, (), 1))

    def arrays(self, model: BaseModel) -> tuple[np.ndarray, np.ndarray]:
        """The z and the statistics of each run, in the model's order, checked against its prior."""
        space = model.space
        require_finished(self.timeouts, len(self))
        _require_few_errors(list(self.causes.values()), len(self))
        require_names(space.layout.labels, list(self.parameters), "parameters has no column")
        statistics = self.statistics_for(model)
        values = _floats(self.parameters[space.layout.labels])
        z, allowed = space.z_of_rows(values), space.contains(values)
        if not allowed.all():
            raise DataError(
                f"{(~allowed).sum():,} of the simulations lie outside the model's prior or "
                f"constraint, the first at {space.layout.describe(values[~allowed][0])}. Use the "
                "prior that they were drawn from."
            )
        z = space.scattered(z, generator(0, "cells"))
        _check_drawn_from_prior(z, space.reference, space.z_layout.labels)
        return z, statistics

    def statistics_for(self, model: BaseModel) -> np.ndarray:
        """The statistics of each run, in the model's order."""
        labels = model.signature.statistics.labels
        require_names(labels, list(self.statistics), "statistics has no column")
        return model.excused(_floats(self.statistics[labels]))


Budget = int | Simulations | None  # a count to simulate, finished runs, or the default count


def require_finished(timeouts: int, calls: int) -> None:
    """Refuse to go on without many calls that timed out. They are not a fact about the model."""
    if timeouts > max(_MOST_TIMEOUTS * calls, _FEW):
        raise ModelError(
            f"{timeouts:,} of {calls:,} calls ran past their timeout twice. Leaving them out would "
            "take the slow parameter values out of the prior. Raise timeout, or narrow the prior. "
            "A store keeps the finished calls, and tries only the others again."
        )


def _require_few_errors(causes: list[str], calls: int) -> None:
    if len(causes) > max(_MOST_ERRORS * calls, _FEW):
        raise ModelError(
            f"{len(causes):,} of {calls:,} calls raised an exception or crashed, the first with "
            f"{causes[0]}. Leaving them out would change the prior. Mend the simulator, or where "
            "the model has no solution, return NaN. A store tries only those calls again."
        )


def _floats(frame: pd.DataFrame) -> np.ndarray:
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            numbers(column.dropna(), f"Column '{name}'")
    return frame.to_numpy(float, na_value=np.nan)


def _check_drawn_from_prior(z: np.ndarray, prior: np.ndarray, labels: list[str]) -> None:
    """Refuse draws from another prior: a net learns the prior from its simulations."""
    levels = np.linspace(0.02, 0.98, 49)
    shares = np.stack([(z < cut).mean(0) for cut in np.quantile(prior, levels, axis=0)])
    distinct = len(np.unique(z[:, 0]))
    # A Kolmogorov-Smirnov distance that true draws exceed about once in 30 million.
    off = np.abs(shares - levels[:, None]).max(0) > 3 * np.sqrt(1 / distinct + 1 / len(prior))
    z, prior = z[:_MOST_ROWS].clip(-3, 3), prior.clip(-3, 3)
    distinct = min(distinct, len(np.unique(z[:, 0])))
    for j in range(z.shape[1]):  # spreads and correlations
        ours, theirs = z[:, [j]] * z, prior[:, [j]] * prior
        noise = theirs.std(0) * np.sqrt(1 / distinct + 1 / len(prior))
        off[j] |= np.any(np.abs(ours.mean(0) - theirs.mean(0)) > _MOST_T * noise)
    if off.any():
        raise DataError(
            f"The simulations' values of {quoted(np.array(labels)[off])} do not follow the "
            "model's prior, in their level, spread or correlation. Use the prior that they were "
            "drawn from, and keep failed runs as rows of NaN statistics."
        )
