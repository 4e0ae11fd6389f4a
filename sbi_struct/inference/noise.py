"""How a simulator uses its key."""

import numpy as np

from sbi_struct.core.errors import ModelError, Notice
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.simulation.run import simulate_at
from sbi_struct.simulation.store import keeping

_REMEDY = "Draw every shock from the key (or rng) that simulate is given"
IGNORED = Notice(
    "no-noise",
    "The simulator ignores its key: it gave the same statistics with different keys. "
    f"{_REMEDY}, not from np.random or a fixed seed.",
)
UNSEEDED = Notice(
    "unrepeatable",
    "The simulator does not repeat itself for the same key and parameters. "
    f"{_REMEDY}, not from an unseeded generator. In a Model, JAX would freeze such draws.",
)
REUSED = (
    "The simulator draws from one key twice, which makes those shocks equal or dependent. Give "
    "each draw, and each step of a loop, its own key from jax.random.split. If it is meant, say "
    "so with ss.Model(..., reuses_key=True)."
)
_CONSTANT = Notice(
    "constant-key",
    "Some shocks are drawn from a constant key, so they are the same in every dataset and standard "
    "errors leave out their noise. That is right for covariates that are observed. Otherwise draw "
    "them from jax.random.split of the key that simulate is given.",
)


def _runs(model: BaseModel, count: int, seeds: tuple[int, int]) -> list[np.ndarray]:
    values = model.space.values_of(model.space.reference[:count])
    with keeping(None):  # a store would repeat any simulator
        return [simulate_at(model, values, seed, "noise").statistics for seed in seeds]


def ignores_key(model: BaseModel) -> bool:
    """Whether the statistics are the same whatever the key."""
    if model.simulate is None:
        return False
    for count in (2, 32):  # more only if needed, since discrete statistics can repeat by chance
        first, second = _runs(model, count, (0, 1))
        if not np.array_equal(first, second, equal_nan=True):
            return False
    return bool(np.isfinite(first).all(1).any())


def repeatable(model: BaseModel) -> bool:
    """Whether the same key and parameters give the same statistics."""
    if isinstance(model, Model) and model.freezes_draws:
        return False
    first, second = _runs(model, 8, (0, 0))
    both = np.isfinite(first + second)  # a timeout need not repeat
    return np.allclose(first[both], second[both], rtol=1e-9, atol=0)


def reuses_key(model: BaseModel) -> bool:
    """Whether it draws from one key twice without having said so."""
    return isinstance(model, Model) and not model.reuses_key and model.signature.reuses_key


def constant_key(model: BaseModel) -> list[str]:
    """A note if some of the shocks are drawn from a key that is the same in every dataset."""
    return [_CONSTANT] if model.signature.constant_key else []


def require_noise(model: BaseModel, estimator: str) -> None:
    if ignores_key(model):
        raise ModelError(f"{IGNORED} {estimator} needs sampling noise.")


def require_sound_draws(model: BaseModel) -> None:
    """Refuse a key that is used twice, and unseeded draws, which JAX would freeze."""
    if isinstance(model := model.largest, Model) and model.simulate is not None:
        if model.freezes_draws:
            ignores = "The simulator ignores its key. " if ignores_key(model) else ""
            raise ModelError(ignores + UNSEEDED)
        if reuses_key(model):
            raise ModelError(REUSED)


def require_repeatable(model: BaseModel) -> None:
    if not repeatable(model):
        raise ModelError(f"{UNSEEDED} SMM needs the same shocks at every parameter value.")
