"""A model's solution is approximate. This finds what that does to an estimate, and allows for it.

A second, more accurate solution is simulated with the same shocks. The gap d in the statistics is
taken off the observed ones s, and the estimator T runs again: T(s - d) - T(s) is the shift.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import compress
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, Notice, prefixed, quoted
from sbi_struct.core.seeds import generator, key_data
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.model.solutions import replacing
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.normal_mixture import NormalMixture
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.rows import run_common
from sbi_struct.simulation.tally import counting
from sbi_struct.solvers.grid.solver import GridSolver
from sbi_struct.solvers.neural.solver import NeuralSolver
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.second import part_around, second_solution
from sbi_struct.solvers.traced import TracedSolver

MOST_SHIFT = 0.25  # sds
DATASETS = 50  # under each solution
_FLAGGED_SHARE = 0.05  # of the simulations, since fewer would hardly move their mean
_ACCUMULATION = 100  # of an Euler error over the periods, as 1 / (1 - 0.99)
_NEGLIGIBLE = 0.02  # a gap, in a statistic's sampling sds

Estimates = Callable[[np.ndarray], list[Answer]]  # T, at rows of statistics
Reference = BaseModel | Policy | NeuralSolver | GridSolver | TracedSolver | None


class Comparison(NamedTuple):
    points: np.ndarray  # parameter values: one, and then others around it
    gaps: np.ndarray  # d at each
    noise: np.ndarray  # the statistics' sds at the first; NaN where they have none
    warnings: list[str]


def allow_for_solver(
    model: BaseModel, observed: np.ndarray, answer: Answer, estimates: Estimates, progress: bool
) -> None:
    """Where the solver's error could matter, measure the shift, and put it in the intervals."""
    if not _could_matter(model, answer):
        return
    with counting() as tally:
        try:
            second, _ = second_model(model, None, answer.estimate[None], 0, progress)
            found = compared(model, second, DATASETS, 0, answer.estimate[None])
        except ModelError as error:
            text = (
                "The solver's error may matter at this precision, and the intervals leave it out. "
                f"ss.solver_error(result) says: {error}"
            )
            answer.warnings.append(Notice("solver-error-unmeasured", text))
            return
        noise = np.nan_to_num(found.noise) if answer.given is None else 0
        moves = (np.abs(found.gaps) > _NEGLIGIBLE * noise).any()
        other = estimates(observed - found.gaps)[0] if moves else answer
    answer.simulations += tally.count
    shift = np.nan_to_num((other.estimate - answer.estimate) / (answer.sd + 1e-300))
    labels = pd.Index(model.space.layout.labels, name="parameter")
    answer.diagnostics["solver_shift"] = pd.DataFrame({"shift": shift}, labels)
    before = answer.sd
    if (far := np.abs(shift) > MOST_SHIFT).any():
        moved = (
            f"The solver's error moves {quoted(labels[far])} by up to {abs(shift).max():.2f} sds"
        )
        if answer.sets is None:
            _widen(answer, other, model.space)
            text = (
                f"{moved}, and the intervals were widened to include it. For narrower ones, solve "
                "the model more accurately, and fit again."
            )
            answer.warnings.append(Notice("solver-error", text))
        elif np.abs(shift).max() > 2 * MOST_SHIFT:
            raise ModelError(
                f"{moved}, so no calibrated set would cover. Solve the model more accurately, and "
                "fit again."
            )
    with np.errstate(invalid="ignore"):  # an sd of zero or infinity
        answer.error = np.hypot(answer.error, shift) * np.nan_to_num(before / answer.sd, nan=1)


def _could_matter(model: BaseModel, answer: Answer) -> bool:
    """Whether the estimate is precise enough, as a share of its prior, for the policy's error.

    A Bellman error is of the second order in the policy's, since the choice is a maximum.
    """
    measurable = isinstance(model, Model) and model.simulate is not None and not model.nuisances
    if not (measurable and np.isfinite(answer.estimate).all() and np.isfinite(answer.sd).any()):
        return False
    errors = [(one.equation, one.errors.loc["visited", "mean"]) for one in model.accuracy]
    reach = [_ACCUMULATION * e if equation == "Euler" else e**0.5 for equation, e in errors]
    if not reach:
        return False
    space = model.space
    width = np.ptp(np.quantile(space.values_of(space.reference), [0.05, 0.95], axis=0), axis=0)
    return bool((max(reach) * width > MOST_SHIFT * answer.sd).any() or model.warnings)


def _widen(answer: Answer, other: Answer, space: ParameterSpace) -> None:
    """Add a normal error whose sd is the shift, in the shift's direction."""
    if answer.z is None or other.z is None:
        shift = other.estimate - answer.estimate
        answer.covariance = answer.covariance + np.outer(shift, shift)
        return
    shift = other.z.mean((0, 1)) - answer.z.mean((0, 1))
    shift[list(space.discrete)] = 0
    moved = answer.z + generator(0, "solver").standard_normal((*answer.z.shape[:2], 1)) * shift
    admitted = space.admitted(moved.reshape(-1, space.dimension)).reshape(*moved.shape[:2], 1)
    wide = Answer.from_z(space, np.where(admitted, moved, answer.z))
    answer.z, answer.values, answer.covariance = wide.z, wide.values, wide.covariance
    assert wide.z is not None
    answer.estimate, answer.log_prob = wide.estimate, _density(space, wide.z)


def _density(space: ParameterSpace, z: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    mixture = cache(lambda: NormalMixture.fitted(z.reshape(-1, space.dimension)))
    return partial(space.log_density, lambda z: mixture().log_density(z))


def second_model(
    model: BaseModel, reference: Reference, points: np.ndarray, seed: int, progress: bool
) -> tuple[BaseModel, bool]:
    """The model with the second solution, and whether that holds at all the `points`."""
    if model.simulate is None:
        raise ModelError("solver_error needs the simulator. Load the fit with its model.")
    if isinstance(reference, BaseModel):
        for part in ("space.layout", "signature.statistics"):
            ours, theirs = (attrgetter(f"{part}.labels")(one) for one in (model, reference))
            if ours != theirs:
                raise ModelError(
                    f"reference has {quoted(theirs)} where the model has {quoted(ours)}. Give the "
                    "same model, with only its solution changed."
                )
        return reference, True
    if not isinstance(reference, Reference):
        raise TypeError(
            f"reference must be a solver, a Policy or a model; got {type(reference).__name__}."
        )
    if not isinstance(model, Model) or not (visits := model.visits_at(points)):
        raise ModelError(
            "No policy was found to replace, since the model is a black box or calls none. Give "
            "reference=, the same model with a more accurate solution."
        )
    others: dict[Any, Any]
    key = seed, *(part_around(one.problem, seen).tobytes() for one, seen in visits.items())
    if reference is None and key in model.findings.seconds:
        return model.findings.seconds[key]
    if isinstance(reference, Policy):
        others = {
            one: reference for one in visits if isinstance(one, Policy) and _alike(one, reference)
        }
        if not others or reference in others:
            raise ModelError(
                "reference must be another policy than the model's, with the same states and "
                "controls."
            )
    else:
        others = {
            one: second_solution(one, seen, reference, seed, progress)
            for one, seen in visits.items()
        }

    replacements = {one.fingerprint: other for one, other in others.items()}
    second = replace(
        model,
        simulate=replacing(replacements, model.simulate),
        equilibrium=model.equilibrium and replacing(replacements, model.equilibrium),
    )
    at_one_value = any(
        isinstance(new, Policy) and new.fixed_params is not None and old.fixed_params is None
        for old, new in others.items()
    )
    if reference is None:
        model.findings.seconds[key] = second, not at_one_value
    return second, not at_one_value


def _alike(first: Policy, second: Policy) -> bool:
    shapes = attrgetter("state_layout.shapes", "control_layout.shapes")
    return shapes(first.problem) == shapes(second.problem)


def compared(
    model: BaseModel, second: BaseModel, count: int, seed: int, points: np.ndarray
) -> Comparison:
    keys = np.tile(key_data(seed, "solver error"), (len(points), 1))
    ours = run_common(model, keys, points, count)[0]
    theirs, flags = run_common(second, keys, points, count)
    ok = np.isfinite(ours + theirs).all(2, keepdims=True)
    if ok.mean(1).min() < 0.5:
        raise ModelError(
            "Most simulations near the estimate fail with one of the two solutions, so they cannot "
            "be compared. Give another reference."
        )
    gaps, noise = np.where(ok, theirs - ours, 0).sum(1) / ok.sum(1), ours[0, ok[0, :, 0]].std(0)
    raised = compress(second.signature.flags, flags.mean((0, 1)) > _FLAGGED_SHARE)
    warnings = prefixed("With the second solution: ", raised)
    return Comparison(points, gaps, np.where(noise > 0, noise, np.nan), warnings)
