"""What `ss.solve_and_estimate` asks of a solver."""

from abc import ABC, abstractmethod
from typing import Any

from sbi_struct.solvers.problems import Ranges


class Solver(ABC):
    """The base class of a solver for `ss.solve_and_estimate`. Define `solve_within`.

    Example:
        class ClosedForm(ss.solvers.Solver):
            def solve_within(self, problem, bounds, previous, seed, progress):
                return lambda p: 0.36 * p["beta"]  # the savings rate
    """

    @abstractmethod
    def solve_within(
        self, problem: Any, bounds: Ranges, previous: Any, seed: int, progress: bool
    ) -> Any:
        """Return a solution that holds for all parameters within `bounds`, for `build` to take.

        The same arguments must give the same solution, or a stored run cannot be resumed.

        Args:
            problem: As it was given to `ss.solve_and_estimate`.
            bounds: Name → (low, high) for each of `problem.parameters`. At first these are their
                whole ranges, and then they close in on the estimate.
            previous: What the last call returned, or None in the first. It may be in use in
                another thread, so leave it unchanged.
            seed: For any random draws. Each call has its own.
            progress: Whether the caller wants to see progress.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
