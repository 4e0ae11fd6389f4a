"""Checks on the values of options."""

import os
from numbers import Integral, Real


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def check_between(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be above {low:g} and below {high:g}; got {value!r}.")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_widths(name: str, value: object) -> tuple[int, ...]:
    """Check the widths of a net's hidden layers, and return them as a tuple."""
    if not isinstance(value, tuple | list) or not value:
        raise ValueError(f"{name} must list the layers' widths, such as (64, 64); got {value!r}.")
    for width in value:
        check_count(f"Each width in {name}", width)
    return tuple(value)


def check_chains(chains: int, draws: int) -> None:
    check_count("chains", chains, least=2)
    check_count("draws", draws, least=20)
    check_memory("draws", chains * draws, 1024)


def check_memory(what: str, count: int, bytes_each: int) -> None:
    """Refuse `count` items that would not fit in the machine's memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        memory = 64 * 2**30
    if int(count) * bytes_each > memory:
        raise ValueError(
            f"{count:,} {what} need about {int(count) * bytes_each / 1e9:,.0f} GB of memory. "
            f"The limit here is {memory / 1e9:,.0f} GB: ask for at most {memory // bytes_each:,}."
        )
