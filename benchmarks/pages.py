"""Writing a table into its page, between the comments `<!-- name -->` and `<!-- end -->`."""

import inspect
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks.tables import Table

if TYPE_CHECKING:
    import pandas as pd

END = "<!-- end -->"


def markdown(frame: "pd.DataFrame") -> str:
    """The index is left out, and a missing cell is empty."""
    if frame.empty:
        raise ValueError("The table has no rows.")
    cells = frame.astype(object).fillna("").to_numpy()
    rows = [frame.columns, ["---"] * frame.shape[1], *cells]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def start_of(table: Table) -> str:
    return f"<!-- {table.measure.__name__} -->"


def write(table: Table, text: str, folder: Path) -> None:
    """A new table goes to the end of its page, and a new page starts, with their docstrings."""
    page, start = folder / f"{table.section}.md", start_of(table)
    if page.exists():
        old = page.read_text("utf-8")
    else:
        old = _heading("#", table.section, sys.modules[table.measure.__module__])
    if start not in old:
        old += f"\n{_heading('##', table.measure.__name__, table.measure)}\n{start}\n{END}\n"
    before, _, rest = old.partition(start)
    inside, end, after = rest.partition(END)
    if not end or "<!--" in inside:
        raise ValueError(f"In {page}, {start} lacks its {END}.")
    page.write_text(f"{before}{start}\n\n{text}\n\n{END}{after}", "utf-8")


def _heading(level: str, name: str, described: object) -> str:
    return f"{level} {name.replace('_', ' ').capitalize()}\n\n{inspect.getdoc(described) or ''}\n"
