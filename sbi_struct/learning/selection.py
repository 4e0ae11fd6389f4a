"""Which statistics to report beside the learned posterior means.

The means say nothing about whether the model fits: any data has some. So some plain descriptions
of the data go with them, by which `infer` can test the model. One is kept only if the statistics
before it leave some of its sampling noise unexplained. A near copy would test nothing, and optimal
weights would take the small difference between the two for information.
"""

from dataclasses import replace

import numpy as np

from sbi_struct.learning.features import Check
from sbi_struct.learning.summary import LearnedStatistics, varying

POINTS = 12  # of the prior, at which the noise is measured
_LEAST_NOVELTY = 0.05  # the share of its noise that is left, at three points in four
_MOST_ADDED, _LEAST_REPLICATES = 20, 20
_SHARES = ("unexplained", "within")  # the checks that are shares of a column's scale
_SLACK = 0.02  # of that scale


def with_companions(
    learned: LearnedStatistics, checks: list[Check], raw: np.ndarray, *replicates: np.ndarray
) -> LearnedStatistics:
    """With the posterior spreads and the `checks` that are worth reporting.

    Args:
        raw: Features of datasets from the prior.
        replicates: The user's statistics and the features, for equally many datasets at each point.
    """
    (own, features), size = replicates, len(learned.parameters)
    names = [*(f"spread({label})" for label in learned.parameters), *map(str, checks)]
    varies, given = varying(raw[:, : len(checks)]), own.shape[1] + size
    found = learned.candidates(features)[:, : size + len(names)] * np.r_[np.ones(2 * size), varies]
    groups = (one[np.isfinite(one).all(1)] for one in np.split(np.hstack([own, found]), POINTS))
    groups_left = [one for one in groups if len(one) > _LEAST_REPLICATES]
    places = {names[j - given]: size + j - given for j in novel(groups_left, given, _MOST_ADDED)}

    # The nets have never seen a fixed covariate or an exact identity change. A statistic that is
    # constant in the simulations makes `infer` say so if it has.
    usual, constants = dict(zip(checks, np.median(raw, axis=0).tolist(), strict=False)), {}
    for j in np.flatnonzero(~varies).tolist():
        if (check := checks[j]).kind in ("location", "scale", *_SHARES):
            scale = 1 if check.kind in _SHARES else usual[Check("scale", check.columns)]
            constants[str(check)], places[str(check)] = (usual[check], _SLACK * scale), 2 * size + j
    return replace(learned, places=places, constants=constants)


def novel(replicates: list[np.ndarray], given: int, most: int) -> list[int]:
    """The columns after the first `given` that are worth keeping, in order and up to `most`.

    Args:
        replicates: For each of some points in the prior, [dataset, column].
    """
    noises = [rows - rows.mean(0) for rows in replicates]
    totals, kept = np.array([(one**2).sum(0) for one in noises]), list[int]()
    rows, used = np.array(list(map(len, noises))), np.zeros(len(noises))
    for j in range(totals.shape[1]):
        left = np.array([one[:, j] @ one[:, j] for one in noises])
        varies = totals[:, j] > 0
        share = left / np.where(varies, totals[:, j], 1) * rows / np.maximum(rows - used, 1)
        if j >= given:
            if len(kept) == most or not varies.any():
                continue
            if np.quantile(share[varies], 0.25) < _LEAST_NOVELTY:
                continue
            kept.append(j)
        for i in np.flatnonzero(share > 1e-10):
            noises[i] = noises[i] - np.outer(noises[i][:, j], noises[i][:, j] @ noises[i]) / left[i]
            used[i] += 1
    return kept
