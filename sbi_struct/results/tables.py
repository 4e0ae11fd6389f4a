"""Tables as a journal prints them."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

_WIDTH = 88


def text_table(
    title: str, rows: Sequence[Sequence[str]], notes: Sequence[str], warnings: Sequence[str]
) -> str:
    """Ruled rows, of which the first is the header, with notes and warnings below."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    width = len(lines[0])
    notes = [*notes, *(f"Warning: {message}" for message in warnings)]
    wrapped = [textwrap.fill(note, max(width, _WIDTH), subsequent_indent="  ") for note in notes]
    return "\n".join([title, "=" * width, lines[0], "-" * width, *lines[1:], "=" * width, *wrapped])


def rounded(value: float, precision: float) -> str:
    """`value` to the third significant digit of `precision`."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else str(value)
    if not 0 < precision < np.inf:
        return f"{value:.4g}"
    decimals = 2 - int(np.floor(np.log10(precision)))
    if -4 <= decimals <= 7:
        return f"{value:,.{max(decimals, 0)}f}"
    digits = decimals + int(np.floor(np.log10(abs(value) or precision)))
    return f"{value:.{np.clip(digits, 0, 15)}e}"


def estimate_rows(summary: pd.DataFrame) -> list[list[str]]:
    """The rows of a 95% summary, each rounded to suit its sd."""
    chains = "ess" in summary
    rows = [["", "Estimate", "SD", "95% interval", *(["ESS", "R-hat"] if chains else [])]]
    for name, row in summary.iterrows():
        estimate, sd, lower, upper = (rounded(value, row["sd"]) for value in row.iloc[:4])
        spread = ["-", "-"] if sd == "-" else [f"({sd})", f"[{lower}, {upper}]"]
        mixing = [f"{row['ess']:,.0f}", f"{row['r_hat']:.3f}"] if chains else []
        rows.append([str(name), estimate, *spread, *mixing])
    return rows
