"""The covariance of a function f of a point estimate: F V F', where F is the Jacobian of f.

f may be simulated, and may move in jumps. So F comes from central differences with common random
numbers, a quarter of a standard error to each side along the principal axes of V.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbi_struct.core.errors import Notice, quoted
from sbi_struct.model.space import ParameterSpace
from sbi_struct.results.answer import Answer

_STEP = 0.25  # standard errors
_LOOSE_STEP = 0.1  # of the prior's interquartile range, for a parameter that is not identified
_HALVINGS = 8  # of a step that leaves the prior
_MOST_BEND = 0.25  # of an interval's half-width, by which f's curvature may move its ends

# From [point, parameter] to f as [point, key, outcome], with the same keys at each point.
Evaluate = Callable[[np.ndarray], np.ndarray]


class Linearized(NamedTuple):
    """f(θ + axes' e) is about at + slopes' e, where e is standard normal."""

    axes: np.ndarray  # [direction, parameter]
    at: np.ndarray  # [key, outcome]
    slopes: np.ndarray  # [direction, outcome]
    loose: np.ndarray  # the outcomes that move with a parameter that is not identified

    @classmethod
    def of(cls, evaluate: Evaluate, space: ParameterSpace, answer: Answer) -> "Linearized":
        axes, unknown = _principal_axes(answer), np.isinf(answer.sd)
        spread = np.ptp(np.quantile(space.values_of(space.reference), [0.25, 0.75], axis=0), axis=0)
        steps = np.vstack([_STEP * axes, np.diag(_LOOSE_STEP * spread)[unknown]])
        up, down = (_room(space, answer.estimate, sign * steps) for sign in (1, -1))
        moves = np.vstack([0 * answer.estimate, up[:, None] * steps, -down[:, None] * steps])
        found = evaluate(answer.estimate + moves)
        rises = np.subtract(*np.split(found[1:].mean(1), 2))
        with np.errstate(invalid="ignore"):
            slopes = rises[: len(axes)] / (_STEP * (up + down))[: len(axes), None]
        return cls(axes, found[0], slopes, (rises[len(axes) :] != 0).any(0))

    @property
    def variances(self) -> np.ndarray:
        """They include the noise of one call of f."""
        return np.where(self.loose, np.inf, np.sum(self.slopes**2, 0) + self.at.var(0, ddof=1))

    def curvature_warnings(self, e: np.ndarray, found: np.ndarray, labels: np.ndarray) -> list[str]:
        """Warn if f, as `found` at draws of e, spreads otherwise than its tangent does there."""
        tangent = self.at[np.arange(len(e)) % len(self.at)] + e @ self.slopes
        ends, straight = (np.quantile(one, [0.025, 0.975], axis=0) for one in (found, tangent))
        # A noisy f has too few keys for the tails of `tangent`, so its noise is allowed for.
        allowed = _MOST_BEND * np.ptp(straight, axis=0) / 2 + self.at.std(0) + 1e-9 * abs(ends)
        if not (bent := (abs(ends - straight) > allowed).any(0) & ~self.loose).any():
            return []
        low, high = ends[:, bent.argmax()]
        return [
            Notice(
                "delta-method",
                f"{quoted(labels[bent])} is far from linear within the estimate's uncertainty, so "
                "the delta method's interval is unreliable. Over normal draws of the parameters, "
                f"95% of '{labels[bent.argmax()]}' lies from {low:.4g} to {high:.4g}. Pass "
                "ss.bootstrap(result) in place of the result, or use a posterior.",
            )
        ]


def _principal_axes(answer: Answer) -> np.ndarray:
    """Rows whose outer products sum to V, among the parameters that have a standard error."""
    known = np.isfinite(answer.sd) & (answer.sd > 0)
    sd = answer.sd[known]
    variances, vectors = np.linalg.eigh(answer.covariance[np.ix_(known, known)] / np.outer(sd, sd))
    axes = np.zeros((len(sd), len(known)))
    axes[:, known] = (vectors * np.sqrt(variances.clip(0))).T * sd
    return axes[variances > 1e-12]


def _room(space: ParameterSpace, start: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The share of each step that stays within the prior and the constraint."""
    shares = np.append(0.5 ** np.arange(_HALVINGS), 0)
    points = start + shares[:, None, None] * steps
    inside = within(space, points.reshape(-1, len(start))).reshape(points.shape[:2])
    return shares[(inside | (shares == 0)[:, None]).argmax(0)]


def within(space: ParameterSpace, values: np.ndarray) -> np.ndarray:
    low, high = space.bounds
    return space.contains(values) & ((low <= values) & (values <= high)).all(1)
