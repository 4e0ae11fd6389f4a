"""Tables as a journal prints them."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from sbi_struct.core.errors import Notice
from sbi_struct.results.sets import EMPTY, INTERVAL

_WIDTH = 88

Item = TypeVar("Item")


class Table(NamedTuple):
    """Ruled rows, of which the first is the header, with notes and warnings below."""

    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    prose: bool = False  # whether the cells are sentences, not numbers

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = [
            "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in self.rows
        ]
        width = len(lines[0])
        notes = [*self.notes, *(f"Warning: {with_code(message)}" for message in self.warnings)]
        wrapped = [filled(one, max(width, _WIDTH), 2) for one in notes]
        ruled = ["=" * width, lines[0], "-" * width, *lines[1:], "=" * width]
        return "\n".join([*filter(None, [self.title]), *ruled, *wrapped])

    def html(self) -> str:
        """The table in HTML, all text escaped. The classes keep a notebook from typesetting $."""

        def line(row: Sequence[str], tag: str) -> str:
            style = ' style="text-align:left;white-space:normal"' if self.prose else ""
            cells = "".join(f"<{tag}{style}>{escape(cell)}</{tag}>" for cell in row[1:])
            return f'<tr><th style="text-align:left">{escape(row[0])}</th>{cells}</tr>'

        warnings = map(with_code, self.warnings)
        caption = f"<caption>{escape(self.title)}</caption>" if self.title else ""
        return "\n".join(
            [
                '<div class="sbi-struct tex2jax_ignore mathjax_ignore" style="overflow-x:auto">',
                *(f"<p><strong>Warning:</strong> {escape(one)}</p>" for one in warnings),
                f"<table>{caption}<thead>{line(self.rows[0], 'th')}</thead><tbody>",
                *(line(row, "td") for row in self.rows[1:]),
                "</tbody></table>",
                *(f"<p>{escape(note)}</p>" for note in self.notes),
                "</div>",
            ]
        )


class Displayed:
    """Prints as its table, and shows as one in a notebook or a report."""

    def as_table(self) -> Table:
        raise NotImplementedError

    def alarms(self) -> list[str]:
        """The warnings and failed verdicts, which a report puts first."""
        return list(self.as_table().warnings)

    def __repr__(self) -> str:
        return self.as_table().text()

    def _repr_html_(self) -> str:
        return self.as_table().html()


def with_code(message: str) -> str:
    """A warning as it is printed, with the code under which the manual explains it."""
    return f"{message} [{message.code}]" if isinstance(message, Notice) else message


def filled(text: str, width: int, indent: int) -> str:
    """A paragraph with a hanging indent. No code is broken at its hyphen."""
    return textwrap.fill(text, width, subsequent_indent=" " * indent, break_on_hyphens=False)


def by_name(items: object, kind: type[Item], expected: str) -> dict[str, Item]:
    """Check a dict of things to display, and turn its keys into text."""
    named = items if isinstance(items, Mapping) else {}
    if not named or not all(isinstance(item, kind) for item in named.values()):
        raise TypeError(f"Expected {expected}, or a list or dict of them.")
    return {str(name): item for name, item in named.items()}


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


def interval(row: pd.Series, precision: float) -> str:
    """The interval in a row of a summary, and the shape of any set that is not one."""
    ends = f"[{rounded(row['lower'], precision)}, {rounded(row['upper'], precision)}]"
    shape = row.get("shape", INTERVAL)
    return {INTERVAL: ends, EMPTY: EMPTY}.get(shape, f"{ends}, {shape}")


def estimate_rows(summary: pd.DataFrame) -> list[list[str]]:
    """The rows of a 95% summary, each rounded to suit its sd."""
    chains = "ess" in summary
    rows = [["", "Estimate", "SD", "95% interval", *(["ESS", "R-hat"] if chains else [])]]
    for name, row in summary.iterrows():
        estimate, sd = (rounded(row[key], row["sd"]) for key in ("estimate", "sd"))
        unknown = sd == "-" and "shape" not in row
        spread = [sd if sd == "-" else f"({sd})", "-" if unknown else interval(row, row["sd"])]
        mixing = [f"{row['ess']:,.0f}", f"{row['r_hat']:.3f}"] if chains else []
        rows.append([str(name), estimate, *spread, *mixing])
    return rows
