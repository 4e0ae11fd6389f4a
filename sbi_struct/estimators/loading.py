"""Opening a saved file."""

import os
from typing import Any

from sbi_struct.core import archive
from sbi_struct.core.errors import DataError, warn
from sbi_struct.estimators import stored_fits
from sbi_struct.inference.custom import Estimator
from sbi_struct.learning import summary
from sbi_struct.simulation import migration

_STORE = (
    "is part of a store of simulations. Pass its folder to ss.simulate(model, n, seed, store=)."
)


def load(
    path: str | os.PathLike[str], model: Any = None, *, estimator: type[Estimator] | None = None
) -> Any:
    """Open a fit, a policy or learned statistics, as their `save` wrote them.

    A file holds no code, so give the model that was fitted or the problem that was solved. A fit
    that needs no further simulation opens without one, and then infers from `statistics=`.

    Args:
        estimator: For a fit made by your own subclass of `ss.Estimator`, that class.

    Example:
        fit.save("fit.zip")
        result = ss.load("fit.zip", model).infer(data)
    """
    if os.path.isdir(path):
        raise DataError(f"'{os.fspath(path)}' is a folder, not a saved file. Perhaps it {_STORE}")
    header, arrays = archive.read(path)
    if header.get("kind") == "fit":
        return stored_fits.load(path, header, arrays, model, estimator)
    if header.get("kind") == "statistics":
        return summary.load(path, header, arrays, model)
    if header.get("kind") in ("store", "rows"):
        raise DataError(f"'{os.fspath(path)}' {_STORE}")
    if header.get("kind") == "round":
        raise DataError(
            f"'{os.fspath(path)}' is part of a run of ss.solve_and_estimate. Rerun that."
        )
    policy = migration.load_policy(path, model)
    warn(policy.warnings)
    return policy
