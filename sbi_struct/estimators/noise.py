"""How a simulator uses its key."""

import numpy as np

from sbi_struct.model.errors import ModelError
from sbi_struct.model.model import BaseModel
from sbi_struct.simulation.run import simulate_at


def _runs(model: BaseModel, count: int, seeds: tuple[int, int]) -> list[np.ndarray]:
    values = model._space.values_of(model._space.reference[:count])
    return [simulate_at(model, values, seed, "noise").statistics for seed in seeds]


def ignores_key(model: BaseModel) -> bool:
    for count in (2, 32):  # more only if needed, since discrete statistics can repeat by chance
        first, second = _runs(model, count, (0, 1))
        if not np.array_equal(first, second, equal_nan=True):
            return False
    return bool(np.isfinite(first).all(1).any())


def require_noise(model: BaseModel, estimator: str) -> None:
    if ignores_key(model):
        raise ModelError(
            f"The simulator ignores its key: it gave the same statistics with different keys, and "
            f"{estimator} needs sampling noise. Draw every shock from the key (or rng) that "
            "simulate is given, not from np.random or a fixed seed."
        )


def require_repeatable(model: BaseModel) -> None:
    first, second = _runs(model, 8, (0, 0))
    if not np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True):
        raise ModelError(
            "The simulator gave different statistics for the same key and parameters, and SMM "
            "needs the same shocks at every parameter value. Draw every shock from the key (or "
            "rng) that simulate is given, not from an unseeded generator."
        )
