"""What a black box may do that would bias an estimate, and is refused."""

from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Function
from sbi_struct.core.workers import NO_ANSWER
from sbi_struct.model.cells import has_cells
from sbi_struct.model.frames import in_pandas, taken
from sbi_struct.model.outputs import by_name, same_but_for_rounding

_SHUFFLES = 6
_MOST_TIMEOUTS, _MOST_ERRORS, _FEW = 0.02, 0.25, 2  # shares of the calls; calls that never count


def require_finished(causes: list[str], calls: int) -> None:
    """Refuse to go on without many calls that timed out. They are not a fact about the model."""
    late = sum(cause.startswith(NO_ANSWER) for cause in causes)
    if late > max(_MOST_TIMEOUTS * calls, _FEW):
        raise ModelError(
            f"{late:,} of {calls:,} calls ran past their timeout twice. Leaving them out would "
            "take the slow parameter values out of the prior. Raise timeout, or narrow the prior. "
            "A store keeps the finished calls, and tries only the others again."
        )


def require_few_errors(causes: list[str], calls: int) -> None:
    if len(causes) > max(_MOST_ERRORS * calls, _FEW):
        raise ModelError(
            f"{len(causes):,} of {calls:,} calls raised an exception or crashed, the first with "
            f"{causes[0]}. Leaving them out would change the prior. Mend the simulator, or where "
            "the model has no solution, return NaN. A store tries only those calls again."
        )


def require_labelled(summarize: Function, data: Any, summary: Any) -> None:
    """Refuse a vector of groups that has lost its labels, and whose order follows the rows'."""
    vectors = {k: v for k, v in by_name(summary).items() if np.ndim(v) == 1 and not has_cells(v)}
    table = in_pandas(data)
    if not vectors or not isinstance(table, pd.DataFrame):
        return
    rng = generator(0, "shuffles")
    for _ in range(_SHUFFLES):
        try:
            again = by_name(summarize(taken(data, rng.permutation(len(table)))))
        except Exception:  # it needs the rows in order, and so cannot mix them up
            return
        for name, value in vectors.items():
            first, second = np.asarray(value, float), np.asarray(again.get(name, []), float)
            if (
                1 < len(first) == len(second) < len(table) / 2
                and not same_but_for_rounding(first, second)
                and same_but_for_rounding(np.sort(first), np.sort(second))
            ):
                raise ModelError(
                    f"The elements of '{name}' change places when the data's rows do, so one "
                    "group would be taken for another. Return the table with its groups, or "
                    "sort by them."
                )
