"""When the forecast of the aggregates is revised, as a net trains."""

from typing import Any

import numpy as np

from sbi_struct.solvers.economies import Economies, damping_at
from sbi_struct.solvers.points import Within
from sbi_struct.solvers.problems import Problem

_WAIT = 0.1  # of a stage, in which the net learns the policy for the forecast that it has
_MOST_REVISIONS = 160


class Beliefs:
    """The forecast is revised in the last stage of training. Before that, the policy's errors would
    swamp the regression.
    """

    def __init__(
        self, problem: Problem, within: Within, rng: np.random.Generator, finished: bool
    ) -> None:
        self._economies, self._finished = Economies(problem, within, rng), finished
        self._next = _WAIT

    def in_descent(self, nets: Any, done: float) -> Any:
        return nets if self._finished else self.in_finish(nets, done)

    def in_finish(self, nets: Any, done: float) -> Any:
        if done < self._next:
            return nets
        self._next += (1 - _WAIT) / _MOST_REVISIONS
        return nets.believing(self._economies.revised(nets, damping_at(done)))
