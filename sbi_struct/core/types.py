"""Names for the kinds of value that pass between the package's parts."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from numpyro.distributions import Distribution

FilePath = str | os.PathLike[str]
Function = Callable[..., Any]
Numbers = np.ndarray | Array  # NumPy's in a black box, and JAX's in traced code
Prior = Mapping[str, Distribution]
Params = dict[str, Numbers | float]  # one value of the parameters, by name
Dataset = Numbers | dict[str, Numbers]  # what `simulate` returns, once it has been checked
Statistics = dict[str, Numbers]  # what `summarize` returns, once it has been checked
Labelled = pd.Series | pd.DataFrame
