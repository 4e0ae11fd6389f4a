"""When the forecast of the aggregates is revised, as a net trains."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from sbi_struct.solvers.economies import Economies
from sbi_struct.solvers.points import Within
from sbi_struct.solvers.problems import Problem

_STAGES = 0, 0.2, 0.5, 1
_WAIT = 0.05  # of the training, in which the net learns the policy for the forecast that it has
_MOST_REVISIONS = 160


class Beliefs:
    """The forecast is revised in the last part of training.

    Before that, the policy's errors would swamp the regression.
    """

    def __init__(self, problem: Problem, within: Within, rng: np.random.Generator) -> None:
        self._economies, self._next = Economies(problem, within, rng), _WAIT

    def revised(self, nets: Any, done: float) -> Any:
        """The nets with a new forecast, if one is due when this share of the training is done."""
        if done < self._next:
            return nets
        self._next += (1 - _WAIT) / _MOST_REVISIONS
        return nets.believing(self._economies.revised(nets, done))

    def stages(self, steps: int) -> Iterator[tuple[int, Callable[[Any, float], Any]]]:
        """The steps of each stage of a finish, and its `revise`.

        Each stage draws new points, since the states that are simulated depend on the forecast.
        """
        for start, end in pairwise(_STAGES):

            def revise(nets: Any, done: float, start: float = start, end: float = end) -> Any:
                return self.revised(nets, start + done * (end - start))

            yield round(end * steps) - round(start * steps), revise
