"""What differs in ArviZ from 1.0: `DataTree` for `InferenceData`, and new plotting functions."""

import io
import warnings
from collections.abc import Container
from types import ModuleType
from typing import Any

import numpy as np

Groups = dict[str, dict[str, np.ndarray]]  # group → variable → values


def arviz() -> ModuleType:
    """The package, imported on first use because that takes seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz

    return arviz


def _old() -> bool:
    return bool(arviz().__version__.startswith("0."))


def _from_dict(groups: Groups) -> Any:
    return arviz().from_dict(**groups) if _old() else arviz().from_dict(groups)


def drawn_by_arviz(kind: str, draws: dict[str, np.ndarray]) -> Any:
    """The Matplotlib figure of a "trace", "rank" or "pair" plot of [chain, draw] arrays."""
    labels = {f"v{j}": label for j, label in enumerate(draws)}  # any name can then be shown
    data = _from_dict({"posterior": dict(zip(labels, draws.values(), strict=True))})
    n, across = len(draws), min(len(draws), 3)
    size = (2.0 * n + 1,) * 2 if kind == "pair" else (3.2 * across, 2.3 * -(-n // across))
    plot = getattr(arviz(), f"plot_{kind}")
    if not _old():
        from arviz_base.labels import MapLabeller

        own: dict[str, Any] = {
            "trace": {"col_wrap": across, "visuals": {"trace": {"width": 0.5, "alpha": 0.7}}},
            "rank": {"col_wrap": across, "thin": True},  # its test takes draws as independent
            "pair": {"visuals": {"scatter": {"size": 5, "alpha": 0.2, "width": 0}}},
        }
        found = plot(
            data, labeller=MapLabeller(labels), backend="matplotlib",
            figure_kwargs={"figsize": size}, **own[kind],
        )  # fmt: skip
        return found.viz["figure"].item()
    dots = {"alpha": 0.2, "s": 12}
    options: dict[str, Any] = {
        "trace": {"figsize": (9, 1.7 * n), "compact": False},
        "rank": {"figsize": size},
        "pair": {"figsize": size, "marginals": True, "scatter_kwargs": dots, "textsize": 9},
    }
    labeller = arviz().labels.MapLabeller(labels)
    axes = plot(data, labeller=labeller, backend="matplotlib", show=False, **options[kind])
    return next(axis for axis in np.ravel(axes)[::-1] if axis is not None).figure


def container(groups: Groups, labels: list[str], attributes: dict[str, str]) -> Any:
    """An `InferenceData`, or from ArviZ 1.0 a `DataTree`, of the groups that are not empty.

    The `attributes` go on the first of them. `labels` index the group constant_data.
    """
    import xarray

    groups = {
        group: {_allowed(name, variables): values for name, values in variables.items()}
        for group, variables in groups.items()
        if variables
    }
    table = groups["constant_data"]
    groups["constant_data"] = {"placeholder": np.zeros(1)}
    built = _from_dict(groups)
    # Apart, since ArviZ would give a parameter that is named 'sd' the table's dimensions too.
    axes = ("parameter", "other_parameter")
    variables = {name: (axes[: values.ndim], values) for name, values in table.items()}
    dataset = xarray.Dataset(variables, dict.fromkeys(axes, labels))
    if _old():
        built.constant_data = dataset
    else:
        built["constant_data"] = dataset
    built[next(iter(groups))].attrs.update({"inference_library": "sbi_struct"} | attributes)
    return built


def as_netcdf(groups: Any) -> bytes:
    """Made in memory, since h5py crashes on a full disk."""
    tree, buffer = groups.to_datatree() if _old() else groups, io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def _allowed(name: str, others: Container[str]) -> str:
    """A name that can be stored: netCDF takes a slash for a path, and ArviZ has chain and draw."""
    stored = name.replace("/", "\N{DIVISION SLASH}")
    while stored in ("chain", "draw") or (stored != name and stored in others):
        stored += "_"
    return stored
