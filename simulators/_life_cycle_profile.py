"""Income growth, discounting, survival and income risk by age."""

import numpy as np
import pandas as pd

import sbi_struct as ss
from simulators._tables import numbers, read_frame, require_columns

AGES = range(25, 91)
_LIMITS = {  # the range that each column must lie in
    "growth": (0.2, 2),
    "discount": (0.2, 2),
    "survival": (0.01, 1),
    "permanent_sd": (0, 1),
    "transitory_sd": (0, 1),
}
_RETIREMENT = 65


def smooth_profile() -> dict[str, np.ndarray]:
    """Income grows ever more slowly, and then gives way to a safe pension of 70% of it."""
    age = np.array(AGES)
    working, retired = age + 1 < _RETIREMENT, age >= _RETIREMENT
    return {
        "growth": np.select([working, retired], [1.03 - 0.0008 * (age - AGES[0]), 1], 0.7),
        "discount": np.ones(len(age)),
        "survival": np.exp(-0.001 * np.exp(0.08 * (age - AGES[0]))),  # Gompertz's law
        "permanent_sd": 0.1 * working,
        "transitory_sd": 0.1 * working,
    }


def read_profile(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each column in order of age. The last age leads nowhere, and repeats the row before it."""
    frame = read_frame(
        frame, ["age", *_LIMITS], "profile", f"each age from {AGES[0]} to {AGES[-2]}"
    )
    require_columns(frame, ["age", *_LIMITS])
    age = numbers(frame["age"])
    frame, age = frame[age != AGES[-1]], age[age != AGES[-1]]
    if sorted(age) != list(AGES[:-1]):
        odd = [one for one in sorted({*AGES[:-1], *age}) if np.sum(age == one) != (one in AGES)]
        raise ss.DataError(
            f"profile needs one row for each age from {AGES[0]} to {AGES[-2]}, and has "
            f"{np.sum(age == odd[0])} for age {odd[0]:g}."
        )
    order, profile = np.append(age.argsort(), age.argmax()), {}
    for name, (low, high) in _LIMITS.items():
        profile[name] = values = numbers(frame[name])[order]
        if (wrong := (values < low) | (values > high)).any():
            raise ss.DataError(
                f"Column '{name}' holds {values[wrong.argmax()]:g} at age {AGES[wrong.argmax()]}. "
                f"It must lie between {low} and {high}: give factors such as 1.02 and sds such as "
                "0.1, not rates or percentages."
            )
    return profile
