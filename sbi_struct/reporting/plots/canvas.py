"""What all plots share: one look, a grid of panels, and names that are shown as typed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sbi_struct.core.errors import missing_names, quoted

Figure = Any  # these two are Matplotlib's, which is slow to import
Axes = Any

# Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
GREY, PALE = "#666666", "#e3e3e3"
_COLUMNS, _PANEL = 4, (3.0, 2.4)
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.wspace": 0.05,
}


@contextmanager
def styled() -> Iterator[Any]:
    """Yield `pyplot`, with the package's style in force."""
    import matplotlib.pyplot as plt

    # Loads the backend. A notebook's sets options then, which leaving the context would undo.
    plt.draw_if_interactive()
    style: Any = _STYLE | {"axes.prop_cycle": plt.cycler(color=COLOURS)}
    with plt.rc_context(style):
        yield plt


@contextmanager
def panels(
    titles: Sequence[str], size: tuple[float, float] = _PANEL
) -> Iterator[tuple[Figure, Axes]]:
    """A figure with a panel for each title, and below them a legend of whatever has a label."""
    rows = -(-len(titles) // _COLUMNS)
    columns = -(-len(titles) // rows)
    with styled() as plt:
        extent = max(columns * size[0], 4.5), rows * size[1] + 0.4
        figure, grid = plt.subplots(rows, columns, figsize=extent, squeeze=False)
        for unused in grid.flat[len(titles) :]:
            unused.remove()
        axes = list(grid.flat[: len(titles)])
        for axis, title in zip(axes, titles, strict=True):
            axis.set_title(str(title))
            axis.locator_params(nbins=5)
        yield figure, axes
        found = {k: v for a in axes for v, k in zip(*a.get_legend_handles_labels(), strict=True)}
        if found:
            across = min(len(found), max(int(extent[0] / 1.5), 2))
            figure.legend(found.values(), found, loc="outside lower center", ncols=across)


def legible(label: object) -> str:
    """A label that shows in a legend. Matplotlib leaves out one that starts with an underscore."""
    return "\N{ZERO WIDTH SPACE}" * str(label).startswith("_") + str(label)


def require(value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"Expected what {source} returns; got {type(value).__name__}.")


def selected(labels: Sequence[str], wanted: Sequence[str] | str | None) -> list[str]:
    """The labels that are wanted, a vector by its name or by element."""
    if wanted is None:
        return list(labels)
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    stems = {label: label.rpartition("[")[0] for label in labels}
    if (unknown := missing_names(wanted, [*stems, *stems.values()])) or not wanted:
        raise ValueError(f"There is no {unknown or 'name'} to plot. Choose from {quoted(labels)}.")
    return [label for name in wanted for label in labels if name in (label, stems[label])]
