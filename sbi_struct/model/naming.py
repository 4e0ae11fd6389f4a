"""The names of things that come with labels, and how they are matched to those of a `Layout`.

An entry of nested dicts or of a table by group has a *path* of labels. Its name has the first of
them outside brackets and the rest within, as in 'wage[men,3]'. The elements of a vector are named
by position, and the labels that `summarize` gave them, if any, are that vector's *cells*.
"""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.core.types import Labelled
from sbi_struct.model.frames import in_pandas, numbers, require_names, spellings
from sbi_struct.model.layout import Layout

COUNTS = "count", "proportion"  # the names that `value_counts` gives

Path = tuple[Hashable, ...]
Cells = Mapping[str, Sequence[str]]  # a vector's name → its elements' names, as in 'share[work]'


def path_of(label: Hashable) -> Path:
    return label if isinstance(label, tuple) else (label,)


def name_of(path: Path) -> str:
    """3.0 and 3 are the same group."""
    head, *rest = (
        str(int(label) if isinstance(label, float | np.floating) and label % 1 == 0 else label)
        for label in path
    )
    return f"{head}[{','.join(rest)}]" if rest else head


def head_of(name: str) -> str:
    return name.partition("[")[0]


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def is_grouped(value: object) -> bool:
    """Whether it is a table by group, from which an empty cell would simply be absent."""
    return isinstance(value, Labelled) and (value.index.nlevels > 1 or value.index.name is not None)


def is_count(value: Any) -> bool:
    """Whether it comes from `value_counts`, whose order is that of the frequencies."""
    named = isinstance(value, pd.Series) and value.name in COUNTS
    return named and value.index.is_unique and (is_grouped(value) or value.is_monotonic_decreasing)


def has_cells(value: object) -> bool:
    """Whether its labels say what each entry is. The numbers of a table's rows do not."""
    if not isinstance(value, Labelled) or not all(labels.is_unique for labels in value.axes):
        return False
    return is_grouped(value) or is_count(value) or value.index.dtype.kind not in "iu"


def by_cell(name: str, value: Labelled) -> dict[str, Any]:
    """The elements of a vector, or of a matrix row by row, under their names."""
    return {name_of(path): entry for path, entry in _cells(name, value)}


def _cells(name: str, value: Labelled) -> Iterator[tuple[Path, Any]]:
    stacked = value.stack(future_stack=True) if isinstance(value, pd.DataFrame) else value
    return leaves(stacked, (name,))


def leaves(given: Mapping[Any, Any] | Labelled, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The entries of a Series, of a DataFrame column by column, or of dicts within dicts."""
    table = isinstance(given, pd.DataFrame)
    for label, value in (labelled_rows(given) if table else given).items():
        if table or isinstance(value, Mapping):
            yield from leaves(value, path + path_of(label))
        else:
            yield path + path_of(label), value


def labelled_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its columns of text as the index, unless it has an index of its own."""
    text = [k for k, v in frame.items() if pd.api.types.infer_dtype(v) in ("string", "categorical")]
    plain = isinstance(frame.index, pd.RangeIndex) and not is_grouped(frame)
    return frame.set_index(text) if plain and 0 < len(text) < frame.shape[1] else frame


def indexed(statistics: object) -> Any:
    """Statistics in pandas, with the groups of another library's `group_by` as their index.

    Such a table has its groups in its first columns, and its rows in no order.
    """
    if isinstance(statistics, dict):
        return {name: _as_vector(entry) for name, entry in statistics.items()}
    table = in_pandas(statistics)
    if table is statistics or table.ndim != 2:
        return table
    for end, dtype in enumerate(table.dtypes.iloc[:-1], 1):
        if dtype.kind == "f" or (len(table) == 1 and table.dtypes.iloc[0].kind != "O"):
            break
        if not table.iloc[:, :end].duplicated().any():
            return table.set_index(list(table)[:end]).sort_index()
    return table


def _as_vector(entry: object) -> object:
    """An entry of a dict, as a Series if it is a table of groups and one value for each."""
    table = indexed(entry)
    if isinstance(table, pd.DataFrame) and (named := labelled_rows(table)) is not entry:
        return named.iloc[:, 0] if named.shape[1] == 1 and is_grouped(named) else table
    return table


def _numbered(labels: Iterable[Hashable]) -> np.ndarray | None:
    """The places that labels give if they are whole numbers without a gap, from any start."""
    index = pd.Index(labels).infer_objects()
    places, distinct = pd.factorize(index, sort=index.dtype.kind in "biuf")
    steps = np.diff(distinct.to_numpy(float)) if index.dtype.kind in "biuf" else np.nan
    return places if places.min() == 0 and (len(distinct) == 1 or np.all(steps == 1)) else None


def _positions(value: object, name: str, what: str) -> np.ndarray:
    """For each entry of `value`, its place in the model's flattened vector `name`.

    Any labels must number the places, as 0, 1, 2 or 'name[0]', 'name[1]' do, in any order.
    """
    if not isinstance(value, Labelled):
        return np.arange(np.size(np.asarray(value)))
    axes = []
    for labels in value.axes:
        elements = pd.Index([f"{name}[{i}]" for i in range(len(labels))])
        places = elements.get_indexer(labels) if set(labels) == set(elements) else _numbered(labels)
        if places is None or not labels.is_unique:
            raise DataError(
                f"{what} has the labels {quoted(labels)}, and the model numbers its elements from "
                "0. Put it in the model's order, with .reindex([...]).to_numpy()."
            )
        axes.append(places)
    return np.ravel_multi_index(np.ix_(*axes), value.shape).ravel()


def by_label(value: object, name: str, shape: tuple[int, ...], what: str) -> object:
    """`value` in the model's order, if it is one labelled vector or matrix of this shape."""
    if not isinstance(value, Labelled) or value.shape != shape:
        return value
    return value.to_numpy().ravel()[_positions(value, name, what).argsort()].reshape(shape)


def named_rows(given: object, layout: Layout) -> np.ndarray:
    """Values by name as one array [..., element]. Their leading axes are broadcast together."""
    given = in_pandas(given)
    if not isinstance(given, Mapping | Labelled):
        raise DataError(
            f"params must be a dict or DataFrame with the names {quoted(layout.shapes)}; got "
            f"{type(given).__name__}."
        )
    found = dict(given)
    for name, shape in layout.shapes.items():
        if shape and name in found:
            what = f"'{name}' in params"
            array = numbers(by_label(found[name], name, shape, what), what)
            if array.shape[-len(shape) :] != shape:
                raise DataError(f"{what} has shape {array.shape}; end it in {shape}.")
            parts = np.moveaxis(layout.checked(name, array, what), -1, 0)
            found |= zip(layout.labels_of(name), parts, strict=True)
    require_names(layout.labels, list(found), "params has no entry")
    arrays = [numbers(found[label], f"'{label}' in params") for label in layout.labels]
    try:
        return np.stack(np.broadcast_arrays(*arrays), -1)
    except ValueError:
        shapes = [array.shape for array in arrays]
        raise DataError(f"The shapes in params, {shapes}, cannot be broadcast together.") from None


def named_elements(
    given: object, layout: Layout, argument: str, cells: Cells | None = None
) -> list[tuple[str, Any]]:
    """(label, value) pairs in the order given, with vectors and groups taken apart.

    `cells` is given for statistics. A cell that a table by group lacks is then added, as NaN.
    """
    entries = _as_entries(indexed(given), layout, argument)
    found = [
        element
        for path, value in leaves(entries)
        for element in _elements(path, value, layout, argument, cells or {})
    ]
    if cells is None:
        return [(name_of(path), value) for path, value in found]
    paths, all_grouped = [path for path, _ in found], is_grouped(entries)
    labels = model_labels(paths, layout, cells, argument, all_grouped)
    grouped = [k for k, path in zip(labels, paths, strict=True) if all_grouped or len(path) > 1]
    heads = set(map(head_of, layout.labels if all_grouped else grouped))
    empty = _empty_cells(
        [k for k in labels if all_grouped or head_of(k) in heads], layout, heads, cells
    )
    return [*zip(labels, (value for _, value in found), strict=True), *((k, np.nan) for k in empty)]


def _as_entries(given: Any, layout: Layout, argument: str) -> Mapping[Any, Any] | Labelled:
    """A table of one row or column as a Series, and one vector's Series under its name."""
    if isinstance(given, pd.DataFrame):
        if len(given) == 1 and (not is_grouped(given) or set(given) & set(layout.labels)):
            given = given.iloc[0]
        elif (given := labelled_rows(given)).shape[1] == 1:
            given = given.iloc[:, 0]
    if not isinstance(given, Mapping | Labelled):
        raise DataError(
            f"{argument} must be a dict or Series with the names {quoted(layout.shapes)}; "
            f"got {type(given).__name__}."
        )
    if isinstance(given, pd.Series) and is_grouped(given):
        head = implied_head(given.index, layout, given.name)
        return given if head is None else {head: given}
    return given


def implied_head(groups: pd.Index, layout: Layout, name: Hashable = None) -> str | None:
    """The statistic that bare groups belong to: the model's only one, or else that of this name."""
    heads = set(map(head_of, layout.labels))
    head = next(iter(heads)) if len(heads) == 1 else name
    bare = not heads & {head_of(name_of(path_of(label))) for label in groups}
    return str(head) if bare and head in heads and head not in layout.labels else None


def _elements(
    path: Path, value: Any, layout: Layout, argument: str, cells: Cells
) -> Iterable[tuple[Path, Any]]:
    """One entry taken apart. An array gets the layout's labels, and groups keep theirs."""
    name = name_of(path)
    what, shape = f"'{name}' in {argument}", layout.shapes.get(name, ())
    if isinstance(value, Labelled) and name not in layout.labels:
        if name not in cells:  # only a table by group may lack some
            short = is_grouped(value) and value.size <= math.prod(shape)
            by_group = not shape or (short and squeezed(value.shape) != squeezed(shape))
        elif has_cells(value):
            by_group = set(value.index) != set(layout.labels_of(name))
        else:
            by_group = set(by_cell(name, value)) <= set(cells[name])
        if by_group:
            return _cells(name, value)
    if shape:
        array = numbers(value, what, finite=False)
        if squeezed(array.shape) != squeezed(shape):
            raise DataError(f"{what} has shape {array.shape}; give {shape}.")
        labels, places = layout.labels_of(name), _positions(value, name, what)
        entries = layout.checked(name, array.ravel()[places.argsort()].reshape(shape), what)
        order = range(len(labels)) if name in layout.triangles else places
        return [((labels[j],), entries[j]) for j in order]
    if name not in layout.labels and name in map(head_of, layout.labels) and np.ndim(value):
        array = numbers(value, what, finite=False)  # for a layout that knows only the elements
        return [((name_of((name, *index)),), one) for index, one in np.ndenumerate(array)]
    return [(path, value)]


def model_labels(
    paths: Sequence[Path], layout: Layout, cells: Cells, what: str, grouped: bool
) -> list[str]:
    """The labels of statistics as the layout has them. Unknown ones stay as they are.

    Case and outer spaces do not matter. A vector's groups are matched to its cells, or if it has
    none, may be numbered from any start. A label that is spelt out, as 'm[1]', is that of a group
    only in a `grouped` table whose labels are not simply the layout's.
    """
    names = list(map(name_of, paths))
    renamed = spellings(names, layout.labels)
    nested = {head_of(name) for name, path in zip(names, paths, strict=True) if len(path) > 1}
    for name, shape in layout.shapes.items():
        own, given = layout.labels_of(name), {k for k in names if k.startswith(f"{name}[")}
        if not (shape and given and (name in nested or (grouped and given != set(own)))):
            continue
        if name not in cells:
            renamed.update(_renumbered(name, list(given), layout))
        elif given <= set(cells[name]):
            renamed.update(zip(cells[name], own, strict=True))
        elif name in nested or not given <= set(own):
            raise unknown_groups(what, given - set(cells[name]), cells[name])
    return [renamed.get(name, name) for name in names]


def unknown_groups(what: str, unknown: Iterable[str], known: Iterable[str]) -> DataError:
    return DataError(
        f"{what} has {quoted(sorted(unknown))}, and the model gives only {quoted(known)}. Use the "
        "model's labels for the groups, or leave the others out."
    )


def _indices(name: str, labels: Iterable[str]) -> np.ndarray:
    """The numbers in the brackets that follow the name, as [axis, label]; NaN for other text."""
    parts = pd.DataFrame(label[len(name) + 1 : -1].split(",") for label in labels)
    return parts.apply(pd.to_numeric, errors="coerce").to_numpy(float).T


def _renumbered(name: str, given: list[str], layout: Layout) -> dict[str, str]:
    """Given label → the layout's, if all are there and their numbers run without a gap."""
    own, axes = layout.labels_of(name), list[np.ndarray]()
    for numbers_given in _indices(name, given):
        if (places := _numbered(numbers_given)) is None:
            return {}
        axes.append(places)
    sizes = tuple(int(places.max()) + 1 for places in axes)
    if len(given) != len(own) or squeezed(sizes) != squeezed(layout.shapes[name]):
        return {}
    return {k: own[j] for k, j in zip(given, np.ravel_multi_index(axes, sizes), strict=True)}


def _empty_cells(
    given: list[str], layout: Layout, heads: Collection[str], cells: Cells
) -> list[str]:
    """The labels under these heads that are absent, if nothing suggests other labels than ours."""
    if not given or not set(given) <= set(layout.labels):
        return []
    for name, shape in layout.shapes.items():
        own = set(given) & set(layout.labels_of(name))
        if shape and own and name not in cells and _indices(name, own).min(1).any():
            return []  # perhaps they count from 1
    return [label for label in layout.labels if head_of(label) in heads and label not in given]


def named_vector(
    given: object, layout: Layout, argument: str, cells: Cells | None = None
) -> np.ndarray:
    """One vector from values by name. An array may come whole ('acf') or by element ('acf[0]').

    With `cells`, as for statistics, an entry may be NaN.
    """
    pairs = named_elements(given, layout, argument, cells)
    try:
        require_names(layout.labels, [label for label, _ in pairs], f"{argument} has no entry")
    except DataError as error:
        hint = "" if cells is None else " For one that the data cannot give, pass NaN."
        raise DataError(f"{error}{hint}") from None
    found, vector = dict(pairs), []
    for label in layout.labels:
        entry = numbers(found[label], what := f"'{label}' in {argument}", finite=False)
        if entry.size != 1:
            raise DataError(f"{what} must be a single number.")
        missing = cells is not None and np.isnan(entry).all()
        vector.append((entry if missing else numbers(entry, what)).item())
    return np.array(vector)


def named_matrix(given: object, labels: list[str], argument: str) -> np.ndarray:
    """A symmetric matrix with a row for each statistic, matched by name if it has names."""
    if isinstance(given, pd.DataFrame):
        rows, columns = ([name_of(path_of(label)) for label in axis] for axis in given.axes)
        require_names(labels, rows, f"{argument} has no row")
        require_names(labels, columns, f"{argument} has no column")
        given = given.set_axis(rows).set_axis(columns, axis=1).loc[labels, labels]
    matrix = np.atleast_2d(numbers(given, argument))
    if matrix.shape != (len(labels), len(labels)):
        raise DataError(
            f"{argument} has shape {matrix.shape}, but the model has {len(labels)} statistics. "
            "Pass a square matrix with a row for each."
        )
    sd = np.sqrt(np.abs(np.diag(matrix)))
    sd = np.where(sd > 0, sd, 1.0)
    unit = matrix / np.outer(sd, sd)
    if not np.allclose(unit, unit.T, atol=1e-6) or np.linalg.eigvalsh(unit)[0] < -1e-6:
        raise DataError(
            f"{argument} is not symmetric and positive semi-definite. Pass the whole matrix, not "
            "a Cholesky factor or one triangle."
        )
    return (matrix + matrix.T) / 2
