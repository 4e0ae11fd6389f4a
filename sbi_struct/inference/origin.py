"""How a fit was made, so far as repeating it and reporting it need."""

from dataclasses import dataclass

from sbi_struct.core.codec import record
from sbi_struct.simulation.simulations import Budget, Simulations


@record("Spent")
@dataclass(frozen=True)
class Spent:
    """The seed and the simulations of one step, such as `fit` or `calibrated`."""

    seed: int
    count: int | None = None  # as it was asked for; None for the default, or for given runs
    given: bool = False  # whether the user brought the runs
    their_seed: int | None = None  # of `ss.simulate`, if that made them

    @classmethod
    def of(cls, seed: int, simulations: Budget) -> "Spent":
        if isinstance(simulations, Simulations):
            return cls(seed, None, True, simulations.seed)
        return cls(seed, simulations)

    def __str__(self) -> str:
        if self.their_seed is not None:
            return f"seed {self.seed}, runs from ss.simulate with seed {self.their_seed}"
        if self.given:
            return f"seed {self.seed}, given simulations"
        budget = "the default budget" if self.count is None else f"{self.count:,} simulations"
        return f"seed {self.seed}, {budget}"


@record("Origin")
@dataclass(frozen=True)
class Origin:
    spent: Spent
    left_out: tuple[str, ...] = ()  # the statistics that `without` has removed
    refined_from: tuple[Spent, ...] = ()  # the fits before it, in order
    study_name: str | None = None  # of its answers in a store, if not their fingerprint

    @property
    def seed(self) -> int:
        return self.spent.seed

    def steps(self) -> dict[str, str]:
        """In words, for a report."""
        first, *later = *self.refined_from, self.spent
        return {"fit": str(first)} | {f"refine {i}": str(one) for i, one in enumerate(later, 1)}
