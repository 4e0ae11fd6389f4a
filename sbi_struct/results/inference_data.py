"""ArviZ's container: `InferenceData` up to ArviZ 0.23, and `DataTree` from 1.0."""

import warnings
from typing import Any


def container(groups: dict[str, Any], attributes: dict[str, str]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz

    groups = {name: variables for name, variables in groups.items() if variables}
    if arviz.__version__.startswith("0."):
        built = arviz.from_dict(**groups)
    else:
        built = arviz.from_dict(groups)
    built["posterior"].attrs.update(attributes)
    return built
