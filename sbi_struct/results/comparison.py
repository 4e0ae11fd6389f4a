"""One result or several side by side, as text, Markdown or LaTeX."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from sbi_struct.core.options import check_between, check_choice
from sbi_struct.results.result import Result, titled
from sbi_struct.results.tables import Table, interval, rounded, with_code

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # or it would be read as an argument of the row's \\
    "]": "{]}",
    "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}


def table(
    results: Result | Sequence[Result] | Mapping[str, Result],
    format: Literal["text", "markdown", "latex"] = "text",
    *,
    level: float | None = None,
) -> str:
    """Estimates with their sds in parentheses, a column for each result, and all warnings below.

    Args:
        results: A result, a list of them, or a dict from column titles to results.
        format: "text", "markdown" or "latex", which needs the booktabs package.
        level: Also give intervals at this level, such as 0.95.

    Example:
        print(ss.table({"NNE": result, "SMM": other}, "latex", level=0.95))
    """
    check_choice("format", format, ("text", "markdown", "latex"))
    if level is not None:
        check_between("level", level, 0, 1)
    found = side_by_side(titled(results), level, warnings=True)
    if format == "text":
        return found.text()
    return (_markdown if format == "markdown" else _latex)(found.rows, found.notes)


def side_by_side(results: dict[str, Result], level: float | None, warnings: bool = False) -> Table:
    """A column for each result. With `warnings`, their methods, notes and warnings go below."""
    rows = [["", *results], *_body(list(results.values()), level)]
    notes = [
        "Standard errors, or posterior sds, in parentheses"
        + ("." if level is None else f"; {100 * level:g}% intervals in brackets.")
    ]
    for title, result in results.items() if warnings else ():
        lead = f"{title}: " if len(results) > 1 else ""
        notes.append(" ".join([f"{lead}{result.method}.", *result.notes()]))
        notes += [f"{lead}Warning: {with_code(message)}" for message in result.warnings]
    return Table("", rows, notes)


def _body(results: list[Result], level: float | None) -> list[list[str]]:
    summaries = [result.summary(level or 0.95) for result in results]
    rows = []
    for name in dict.fromkeys(name for summary in summaries for name in summary.index):
        sds = np.array([one.loc[name, "sd"] for one in summaries if name in one.index])
        precision = np.min(sds[np.isfinite(sds)], initial=np.inf)
        lines = [[name], [""], [""]]
        for summary in summaries:
            cells = ["", "", ""]
            if name in summary.index:
                row = summary.loc[name]
                estimate, sd = (rounded(row[key], precision) for key in ("estimate", "sd"))
                cells = [estimate, f"({sd})", interval(row, precision)]
            for line, cell in zip(lines, cells, strict=True):
                line.append(cell)
        rows += lines[: 2 if level is None else 3]
    return rows


def _markdown(rows: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    def plain(text: str) -> str:
        return re.sub(r"([\\`*_<>|&$~\[\]])", r"\\\1", " ".join(text.splitlines()))

    lines = ["| " + " | ".join(map(plain, row)) + " |" for row in rows]
    rule = "| --- |" + " ---: |" * (len(rows[0]) - 1)
    return "\n\n".join(["\n".join([lines[0], rule, *lines[1:]]), *map(plain, notes)])


def _in_latex(character: str) -> str:
    """A character as pdfLaTeX can set it. One that it has no sign for is given by its number."""
    if character.isascii():
        return _LATEX.get(character, character)
    kind = unicodedata.decomposition(character).partition(" ")[0]
    if kind in ("<sub>", "<super>"):
        inner = "".join(map(_in_latex, unicodedata.normalize("NFKC", character)))
        return rf"\text{kind[1:-1]}script{{{inner}}}"
    from pylatexenc.latexencode import unicode_to_latex  # slow to import

    return unicode_to_latex(character, unknown_char_policy="unihex", unknown_char_warning=False)


def _latex(rows: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    def plain(text: str) -> str:
        return "".join(map(_in_latex, unicodedata.normalize("NFC", text)))

    def number(text: str) -> str:
        return re.sub(r"(?<!e)-(?=\d)", "$-$", text)

    head = " & ".join(map(plain, rows[0])) + r" \\"
    body = [" & ".join([plain(row[0]), *map(number, row[1:])]) + r" \\" for row in rows[1:]]
    return "\n".join(
        [
            r"\begin{tabular}{l" + "c" * (len(rows[0]) - 1) + "}",
            *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}",
            "",
            r"{\footnotesize " + "\n".join(map(plain, notes)) + r"\par}",
        ]
    )
