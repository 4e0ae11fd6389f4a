"""ArviZ's container: `InferenceData` up to ArviZ 0.23, and `DataTree` from 1.0."""

import warnings
from types import ModuleType
from typing import Any


def arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz

    return arviz


def container(groups: dict[str, Any], labels: list[str], attributes: dict[str, str]) -> Any:
    """The attributes go on the first group that is not empty. `labels` index constant_data."""
    import xarray

    groups = {
        group: {_allowed(name): values for name, values in variables.items()}
        for group, variables in groups.items()
        if variables
    }
    table = groups["constant_data"]
    groups["constant_data"] = {"placeholder": [0]}
    old = arviz().__version__.startswith("0.")
    built = arviz().from_dict(**groups) if old else arviz().from_dict(groups)
    # Apart, since ArviZ would give a parameter that is named 'sd' the table's dimensions too.
    axes = ("parameter", "other_parameter")
    variables = {name: (axes[: values.ndim], values) for name, values in table.items()}
    dataset = xarray.Dataset(variables, dict.fromkeys(axes, labels))
    if old:
        built.constant_data = dataset
    else:
        built["constant_data"] = dataset
    built[next(iter(groups))].attrs.update(attributes)
    return built


def _allowed(name: str) -> str:
    """netCDF takes a slash for a path, and ArviZ has its own chain and draw."""
    return name + "_" if name in ("chain", "draw") else name.replace("/", "\N{DIVISION SLASH}")
