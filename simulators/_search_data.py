"""The lists that consumers saw, from a long DataFrame or from Wei and Jiang's (2024) design."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import sbi_struct as ss
from simulators._tables import numbers, present, read_frame, require_columns

OUTCOMES = ["searched", "bought"]
_RESERVED = ["consumer", "rank", *OUTCOMES]
_DROP = ", or drop that consumer"


class Lists(NamedTuple):
    """Arrays of [consumer, option], with consumers sorted and each one's options in rank order."""

    consumers: pd.Index
    names: list[str]  # of the attributes
    shown: np.ndarray  # false where a short list is padded
    ranks: np.ndarray
    attributes: np.ndarray  # with a last axis for the attribute


def synthetic(consumers: int, options: int, seed: int) -> pd.DataFrame:
    """The hotels of the paper's footnote 14."""
    rng, n = np.random.default_rng(seed), consumers * options
    return pd.DataFrame(
        {
            "consumer": np.repeat(np.arange(consumers), options),
            "rank": np.tile(np.arange(1, options + 1), consumers),
            "stars": rng.choice([2, 3, 4, 5], n, p=[0.05, 0.25, 0.4, 0.3]),
            "review": rng.choice([3, 3.5, 4, 4.5, 5], n, p=[0.08, 0.17, 0.4, 0.3, 0.05]),
            "location": rng.normal(4, 0.3, n),
            "chain": rng.random(n) < 0.8,
            "promotion": rng.random(n) < 0.6,
            "log_price": rng.normal(0.15, 0.6, n),
        }
    )


def read_lists(frame: pd.DataFrame, names: Sequence[str] | None) -> Lists:
    """The lists in a long DataFrame. `names` are the attributes; by default all other columns."""
    if names is not None:
        names = [names] if isinstance(names, str) else list(names)
    frame = _frame(frame, names or [])
    if names is None:
        names = [name for name in frame if name not in _RESERVED]
    if not names or set(names) & set(OUTCOMES):
        raise ss.DataError(f"attributes must name one or more columns other than {OUTCOMES}.")
    consumers, shown, padded = _padded(frame, ["rank", *names])
    return Lists(consumers, names, shown, np.where(shown, padded[..., 0], 1), padded[..., 1:])


def read_outcomes(frame: pd.DataFrame, lists: Lists) -> dict[str, np.ndarray]:
    """The searches and purchases, checked to be from the model's own lists and possible in it."""
    frame = _frame(frame, lists.names)
    seen = read_lists(frame, lists.names)
    if not (
        seen.consumers.equals(lists.consumers)
        and seen.shown.shape == lists.shown.shape
        and all(np.allclose(a, b, 1e-6, 0) for a, b in zip(seen[2:], lists[2:], strict=True))
    ):
        raise ss.DataError(
            "The data's consumers, ranks or attributes differ from those that the model was built "
            "on, and its posterior is conditional on them. Build it with consumer_search(data), "
            "and fit again."
        )
    padded = _padded(frame, OUTCOMES)[2]
    searched, bought = np.moveaxis(padded, -1, 0)
    for wrong, fault in (
        (~np.isin(padded, [0, 1]).all((1, 2)), "a 'searched' or 'bought' that is not 0 or 1"),
        (searched.sum(1) == 0, "no search, though the first is free"),
        (bought.sum(1) > 1, "more than one purchase"),
        ((bought > searched).any(1), "a purchase that was not searched"),
    ):
        if wrong.any():
            raise ss.DataError(
                f"{wrong.sum():,} consumer(s), the first '{lists.consumers[wrong.argmax()]}', have "
                f"{fault}. The model cannot produce that: correct them, or drop them and build it "
                "again."
            )
    return {"searched": searched == 1, "bought": bought == 1}


def _frame(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    columns = dict.fromkeys([*_RESERVED, *names])
    return read_frame(table, columns, "The data", "each option that a consumer saw")


def _padded(frame: pd.DataFrame, names: list[str]) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The consumers, which of [consumer, option] are shown, and these columns in that shape."""
    require_columns(frame, ["consumer", "rank", *names])
    codes, consumers = pd.factorize(present(frame["consumer"], _DROP).astype(object), sort=True)
    rank = _numbers(frame["rank"])
    order = np.lexsort([rank, codes])
    codes, rank = codes[order], rank[order]
    if rank.min() < 1:
        raise ss.DataError(f"Column 'rank' holds {rank.min():g}. Number the positions from 1.")
    if (twice := (np.diff(codes) == 0) & (np.diff(rank) == 0)).any():
        raise ss.DataError(
            f"Consumer '{consumers[codes[twice.argmax()]]}' has two rows of rank "
            f"{rank[twice.argmax()]:g}. Drop repeated rows, or give each list its own consumer."
        )
    counts = np.bincount(codes)
    shown = np.arange(counts.max()) < counts[:, None]
    padded = np.zeros((*shown.shape, len(names)))
    padded[shown] = np.column_stack([_numbers(frame[name]) for name in names])[order]
    return consumers, shown, padded


def _numbers(column: pd.Series) -> np.ndarray:
    return numbers(column, _DROP, ", with dummies for categories, or leave it out of attributes")
