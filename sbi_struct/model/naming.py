"""Values that the user gives by name, matched to the labels of a `Layout`."""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.core.types import Labelled
from sbi_struct.model.frames import in_pandas, numbers, require_names, spellings
from sbi_struct.model.layout import Layout

Path = tuple[Hashable, ...]


def label_text(label: object) -> str:
    """A group's label as text. 3.0 and 3 are the same group."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label)) if whole else str(label)  # type: ignore[call-overload]


def path_of(label: Hashable) -> Path:
    return label if isinstance(label, tuple) else (label,)


def name_of(path: Path) -> str:
    head, *rest = map(label_text, path)
    return f"{head}[{','.join(rest)}]" if rest else head


def head_of(name: str) -> str:
    return name.partition("[")[0]


def is_grouped(value: object) -> bool:
    """Whether it is a table by group, from which an empty cell would simply be absent."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return False
    return value.index.nlevels > 1 or value.index.name is not None


def is_count(value: Any) -> bool:
    """Whether it comes from `value_counts`, whose order is that of the frequencies."""
    named = isinstance(value, pd.Series) and value.name in ("count", "proportion")
    return named and value.index.is_unique and (is_grouped(value) or value.is_monotonic_decreasing)


def has_cells(value: object) -> bool:
    """Whether its labels say what each entry is. The numbers of a table's rows do not."""
    if not isinstance(value, pd.Series | pd.DataFrame) or not all(
        one.is_unique for one in value.axes
    ):
        return False
    return is_grouped(value) or is_count(value) or value.index.dtype.kind not in "iu"


def keyed(summary: Any) -> Any:
    """Statistics in pandas, with the groups of another library's `group_by` as their index.

    Such a table has its groups in its first columns, and its rows in no order.
    """
    if isinstance(summary, dict):
        return {name: _one_column(keyed(entry), entry) for name, entry in summary.items()}
    table = in_pandas(summary)
    for end in range(1, table.shape[1]) if table is not summary and table.ndim == 2 else ():
        keys = table.iloc[:, :end]
        if keys.dtypes.iloc[-1].kind == "f" or (
            len(table) == 1 and keys.dtypes.iloc[0].kind != "O"
        ):
            break
        if not keys.duplicated().any():
            return table.set_index(list(keys)).sort_index()
    return table


def _one_column(table: Any, given: Any) -> Any:
    """A table of one value for each group as a Series."""
    if (
        isinstance(table, pd.DataFrame)
        and (named := labelled_rows(table)).shape[1] == 1
        and (named is not table or table is not given)
    ):
        return named.iloc[:, 0] if is_grouped(named) else table
    return table


def leaves(given: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The entries of a Series, of a DataFrame column by column, or of dicts within dicts."""
    if isinstance(given, pd.DataFrame):
        given = labelled_rows(given)
        for name, column in given.items():
            yield from leaves(column, path + path_of(name))
        return
    for label, value in given.items():
        if isinstance(value, Mapping):
            yield from leaves(value, path + path_of(label))
        else:
            yield path + path_of(label), value


def labelled_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its columns of text as the index, unless it has an index of its own."""
    text = [k for k, v in frame.items() if pd.api.types.infer_dtype(v) in ("string", "categorical")]
    plain = isinstance(frame.index, pd.RangeIndex) and not is_grouped(frame)
    return frame.set_index(text) if plain and 0 < len(text) < frame.shape[1] else frame


def stacked(value: pd.Series | pd.DataFrame) -> pd.Series:
    """A matrix row by row."""
    return value.stack(future_stack=True) if isinstance(value, pd.DataFrame) else value


def cells_of(value: pd.Series | pd.DataFrame) -> list[str]:
    """The labels of a vector's or a matrix's elements, as they stand within brackets."""
    return [",".join(map(label_text, path_of(label))) for label in stacked(value).index]


def positions(value: ArrayLike | Labelled, name: str, what: str) -> np.ndarray:
    """For each entry of `value`, its place in the model's flattened vector `name`.

    The labels must number the places, as 0, 1, 2 or 'name[0]', 'name[1]' do, in any order.
    """
    if not isinstance(value, pd.Series | pd.DataFrame):
        return np.arange(np.size(value))
    axes = []
    for labels in value.axes:
        elements = pd.Index([f"{name}[{i}]" for i in range(len(labels))])
        places = elements.get_indexer(labels) if set(labels) == set(elements) else numbered(labels)
        if places is None or not labels.is_unique:
            raise DataError(
                f"{what} has the labels {quoted(labels)}, and the model numbers its elements from "
                "0. Put it in the model's order, with .reindex([...]).to_numpy()."
            )
        axes.append(places)
    return np.ravel_multi_index(np.ix_(*axes), value.shape).ravel()


def numbered(labels: Any) -> np.ndarray | None:
    """The places that labels give if they are whole numbers without a gap, from any start."""
    labels = pd.Index(labels).infer_objects()
    if labels.nunique() == 1:
        return np.zeros(len(labels), int)
    if labels.dtype.kind not in "biuf":
        return None
    places = labels.to_numpy(float) - labels.to_numpy(float).min()
    return places.astype(int) if set(places) == set(range(labels.nunique())) else None


def by_label(value: Any, name: str, shape: tuple[int, ...], what: str) -> Any:
    """`value` in the model's order, if it is one labelled vector or matrix of this shape."""
    if not isinstance(value, pd.Series | pd.DataFrame) or value.shape != shape:
        return value
    return value.to_numpy().ravel()[positions(value, name, what).argsort()].reshape(shape)


Cells = Mapping[str, Sequence[str]]  # a vector's name → the labels that summarize gave its elements


def checked_entries(layout: Layout, name: str, array: np.ndarray, what: str) -> np.ndarray:
    """The elements of `array` that the layout holds. The rest of a matrix must follow from them."""
    free = layout.triangles.get(name)
    with np.errstate(invalid="ignore"):
        if free and not np.allclose(free.unpack(free.pack(array)), array, 1e-5, 1e-6):
            form = "symmetric" if free.symmetric else "lower triangular"
            rest = "rows of length 1" if free.unit_rows else "ones on its diagonal"
            raise DataError(
                f"{what} must be {form}{f', with {rest}' * (not free.diagonal)}. Give the whole "
                f"matrix, or the entries {quoted(layout.labels[layout.slices[name]])}."
            )
    return layout.packed(name, array)


def named_rows(given: object, layout: Layout) -> np.ndarray:
    """Values by name as one array [..., element]. Their leading axes are broadcast together."""
    given = in_pandas(given)
    if not isinstance(given, Mapping | pd.DataFrame | pd.Series):
        raise DataError(
            f"params must be a dict or DataFrame with the names {quoted(layout.shapes)}; got "
            f"{type(given).__name__}."
        )
    found = {name: given[name] for name in given.keys()}  # noqa: SIM118
    for name, shape in layout.shapes.items():
        if shape and name in found:
            what = f"'{name}' in params"
            array = numbers(by_label(found[name], name, shape, what), what)
            if array.shape[-len(shape) :] != shape:
                raise DataError(f"'{name}' in params has shape {array.shape}; end it in {shape}.")
            parts = np.moveaxis(checked_entries(layout, name, array, what), -1, 0)
            found |= zip(layout.labels[layout.slices[name]], parts, strict=True)
    require_names(layout.labels, list(found), "params has no entry")
    arrays = [numbers(found[label], f"'{label}' in params") for label in layout.labels]
    try:
        return np.stack(np.broadcast_arrays(*arrays), -1)
    except ValueError:
        shapes = [array.shape for array in arrays]
        raise DataError(f"The shapes in params, {shapes}, cannot be broadcast together.") from None


def named_elements(
    given: Any, layout: Layout, argument: str, cells: Cells | None = None
) -> list[tuple[str, Any]]:
    """(label, value) pairs in the order given, with vectors and groups taken apart.

    `cells` is given for statistics. A cell that a table by group lacks is then added, as NaN.
    """
    given = _as_entries(keyed(given), layout, argument)
    pairs: list[tuple[str, Any]] = []
    grouped = {head_of(label) for label in layout.labels} if is_grouped(given) else set()
    for path, value in leaves(given):
        name = name_of(path)
        own = list(_taken_apart(name, value, layout, argument, cells or {}))
        by_group = len(path) > 1 or isinstance(value, pd.Series | pd.DataFrame)
        grouped |= {head_of(name)} if by_group else set()
        pairs += own
    if cells is None:
        return pairs
    labels = in_models_names([label for label, _ in pairs], layout, cells, grouped)
    pairs = list(zip(labels, (value for _, value in pairs), strict=True))
    given_labels = [label for label, _ in pairs if head_of(label) in grouped or is_grouped(given)]
    return pairs + [(k, np.nan) for k in _empty_cells(given_labels, layout, grouped, cells)]


def _as_entries(given: Any, layout: Layout, argument: str) -> Any:
    """A table of one row or column as a Series, and one vector's Series under its name."""
    if isinstance(given, pd.DataFrame):
        if len(given) == 1 and (not is_grouped(given) or set(given) & set(layout.labels)):
            given = given.iloc[0]
        elif (given := labelled_rows(given)).shape[1] == 1:
            given = given.iloc[:, 0]
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise DataError(
            f"{argument} must be a dict or Series with the names {quoted(layout.shapes)}; "
            f"got {type(given).__name__}."
        )
    heads = list(dict.fromkeys(map(head_of, layout.labels)))
    if isinstance(given, pd.Series) and is_grouped(given):
        head = heads[0] if len(heads) == 1 else given.name
        own = {head_of(name_of(path_of(label))) for label in given.index}
        if head in heads and head not in layout.labels and not own & set(heads):
            return {head: given}
    return given


def _taken_apart(
    name: str, value: Any, layout: Layout, argument: str, cells: Cells
) -> Iterator[tuple[str, Any]]:
    """The elements of one entry. Their labels are the layout's, or else the entry's own."""
    what, shape = f"'{name}' in {argument}", layout.shapes.get(name, ())
    if isinstance(value, pd.Series | pd.DataFrame) and name not in layout.labels:
        own = [(name_of(path), entry) for path, entry in leaves(stacked(value), (name,))]
        known = _by_cell(name, layout, cells)
        if not (unknown := [label for label, _ in own if label not in known]):
            yield from ((_Placed(known[label]), entry) for label, entry in own)
            return
        if known and has_cells(value) and set(value.index) != set(known.values()):
            raise DataError(unknown_groups(argument, unknown, known))
        fits = _squeezed(value.shape) == _squeezed(shape)
        if not shape or (not fits and is_grouped(value) and value.size <= math.prod(shape)):
            yield from own
            return
    if shape:
        array = numbers(value, what, finite=False)
        if _squeezed(array.shape) != _squeezed(shape):
            raise DataError(f"{what} has shape {array.shape}; give {shape}.")
        labels, places = layout.labels[layout.slices[name]], positions(value, name, what)
        if name in layout.triangles:
            whole = array.ravel()[places.argsort()].reshape(shape)
            array, places = checked_entries(layout, name, whole, what), np.arange(len(labels))
        # In a form that `in_models_names` leaves alone, whatever the cells are called.
        yield from zip([_Placed(labels[place]) for place in places], array.ravel(), strict=True)
    elif name not in layout.labels and name in map(head_of, layout.labels) and np.ndim(value):
        array = numbers(value, what, finite=False)  # for a layout that knows only the elements
        yield from ((name_of((name, *index)), one) for index, one in np.ndenumerate(array))
    else:
        yield name, value


class _Placed(str):
    """A label that is known to be the layout's own."""


def unknown_groups(what: str, unknown: Iterable[str], known: Iterable[str]) -> str:
    return (
        f"{what} has {quoted(sorted(unknown))}, and the model gives only {quoted(known)}. Use the "
        "model's labels for the groups, or leave the others out."
    )


def _by_cell(name: str, layout: Layout, cells: Cells) -> dict[str, str]:
    """For each element of a vector, its label as `summarize` gave it → the layout's."""
    own = layout.labels[layout.slices[name]] if name in cells else []
    return dict(zip((f"{name}[{cell}]" for cell in cells.get(name, ())), own, strict=True))


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def in_models_names(
    labels: Iterable[str], layout: Layout, cells: Cells, grouped: Collection[str]
) -> list[str]:
    """The labels of statistics as the layout has them. Unknown ones stay as they are.

    Case and outer spaces do not matter. The elements of a vector that came `grouped` may have the
    labels that `summarize` gave them, or if it gave none, be numbered from another start.
    """
    names = list(labels)
    renamed: dict[Any, str] = spellings(names, layout.labels)
    for name, shape in layout.shapes.items():
        own, known = layout.labels[layout.slices[name]], _by_cell(name, layout, cells)
        given = [k for k in names if k.startswith(f"{name}[") and not isinstance(k, _Placed)]
        if not (shape and given and name in grouped) or set(given) == set(own):
            continue
        if set(given) <= set(known):
            renamed |= known
        elif not known and len(set(given)) == len(own):
            with suppress(ValueError, TypeError):  # they are no such numbers, and stay unknown
                axes = np.array([_indices(k[len(name) :]) for k in given]).T
                places: Any = [numbered(labels) for labels in axes]
                flat = places[0] + 0 if len(places) == 1 else np.ravel_multi_index(places, shape)
                renamed |= {label: own[place] for label, place in zip(given, flat, strict=True)}
    return [str(k) if isinstance(k, _Placed) else renamed.get(k, k) for k in names]


def _indices(brackets: str) -> list[float]:
    return [float(part) for part in brackets.strip("[]").split(",")]


def _empty_cells(
    given: list[str], layout: Layout, heads: Collection[str], cells: Cells
) -> list[str]:
    """The labels under these heads that are absent, if nothing suggests other labels than ours."""
    if not given or not set(given) <= set(layout.labels):
        return []
    for name, shape in layout.shapes.items():
        own = [_indices(k[len(name) :]) for k in given if shape and k.startswith(f"{name}[")]
        if own and name not in cells and np.min(own, 0).any():  # perhaps they count from 1
            return []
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
        hint = " For one that the data cannot give, pass NaN." * (cells is not None)
        raise DataError(f"{error}{hint}") from None
    found, vector = dict(pairs), []
    for label in layout.labels:
        entry = numbers(found[label], what := f"'{label}' in {argument}", finite=False)
        if entry.size != 1:
            raise DataError(f"{what} must be a single number.")
        missing = cells is not None and np.isnan(entry).all()
        vector.append((entry if missing else numbers(entry, what)).item())
    return np.array(vector)


def named_matrix(given: Any, labels: list[str], argument: str) -> np.ndarray:
    """A symmetric matrix with a row for each statistic, matched by name if it has names."""
    if isinstance(given, pd.DataFrame):
        given = given.set_axis([name_of(path_of(k)) for k in given.index])
        given = given.set_axis([name_of(path_of(k)) for k in given.columns], axis=1)
        require_names(labels, list(given.index), f"{argument} has no row")
        require_names(labels, list(given.columns), f"{argument} has no column")
        given = given.loc[labels, labels]
    matrix = np.atleast_2d(numbers(given, argument))
    if matrix.shape != (len(labels), len(labels)):
        raise DataError(
            f"{argument} has shape {matrix.shape}, but the model has {len(labels)} statistics. "
            "Pass a square matrix with a row for each."
        )
    sd = np.sqrt(np.abs(np.diag(matrix)))
    unit = matrix / np.outer(*[np.where(sd > 0, sd, 1.0)] * 2)
    if not np.allclose(unit, unit.T, atol=1e-6) or np.linalg.eigvalsh(unit)[0] < -1e-6:
        raise DataError(
            f"{argument} is not symmetric and positive semi-definite. Pass the whole matrix, not "
            "a Cholesky factor or one triangle."
        )
    return (matrix + matrix.T) / 2
