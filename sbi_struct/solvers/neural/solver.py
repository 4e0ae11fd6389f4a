"""The options and the course of training that the Euler and Bellman solvers share."""

from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree

from sbi_struct.core.errors import ModelError, warn
from sbi_struct.core.options import (
    check_between,
    check_choice,
    check_count,
    check_memory,
    check_widths,
)
from sbi_struct.core.seeds import generator
from sbi_struct.networks.training import Schedule, train_on_fresh_data
from sbi_struct.solvers import cache as disk
from sbi_struct.solvers import points
from sbi_struct.solvers.assessment import POOR_ERROR, Assessment, assess, equation, require_finite
from sbi_struct.solvers.neural import descent
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import smoothing
from sbi_struct.solvers.problems.expectations import (
    MonteCarlo,
    Quadrature,
    Rule,
    gauss_hermite,
    monomial,
)
from sbi_struct.solvers.problems.problem import Problem
from sbi_struct.solvers.storage import Record

_MOST_SHOCKS_BY_QUADRATURE = 3
_MONTE_CARLO_EVALUATIONS = 64  # for each point of batch_size
_HOPELESS_ERROR = 0.3
_ONWARD_RATE = 0.3  # of the learning rate, for nets that have been trained before


class Course(NamedTuple):
    steps: int
    finish_steps: int
    muon: (
        bool  # which leaves half of Adam's error or less: worth its cost if the finish does little
    )


_WITH_MONTE_CARLO = Course(9000, 0, muon=True)


@dataclass(frozen=True, kw_only=True)
class NeuralSolver(ABC):
    hidden: tuple[int, ...] = (20, 20)
    conditioning: Literal["concatenate", "film"] = "concatenate"
    expectation: Literal["gauss_hermite", "monomial", "monte_carlo"] | None = None
    nodes: int = 5
    draws: int | None = None
    antithetic: bool = True
    simulated: float = 0.5
    smoothing: float = 0.01
    steps: int | None = None
    batch_size: int = 128
    learning_rate: float = 1e-2
    finish_steps: int | None = None
    finish_points: int = 3000
    tolerance: float = POOR_ERROR

    problem_class: ClassVar[type[Problem]]
    course_with_quadrature: ClassVar[Course]

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", check_widths("hidden", self.hidden))
        check_choice("conditioning", self.conditioning, ("concatenate", "film"))
        rules = (None, "gauss_hermite", "monomial", "monte_carlo")
        check_choice("expectation", self.expectation, rules)
        check_choice("antithetic", self.antithetic, (True, False))
        for name, least in (("draws", 2), ("steps", 1), ("finish_steps", 0)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        for name, least in (("nodes", 1), ("batch_size", 1), ("finish_points", 2)):
            check_count(name, getattr(self, name), least)
        if self.simulated not in (0, 1):
            check_between("simulated, unless it is 0 or 1,", self.simulated, 0, 1)
        check_between("smoothing", self.smoothing, 0, np.inf)
        check_between("learning_rate", self.learning_rate, 0, np.inf)
        check_between("tolerance", self.tolerance, 0, np.inf)

    def solve(
        self, problem: Problem, seed: int = 0, *, progress: bool = True, cache: bool = False
    ) -> Policy:
        """Train the nets. With `cache`, keep them in the user's cache folder and reuse them."""
        self._check_problem(problem)
        file = disk.cache_file((self, seed), problem) if cache else None
        policy = disk.read(file, problem) if file else None
        if policy is None:
            policy = self.train(problem, seed, progress)
            if file:
                disk.write(file, policy)
        warn(policy.warnings)
        return policy

    def _check_problem(self, problem: Any) -> None:
        if not isinstance(problem, self.problem_class):
            raise ModelError(
                f"{type(self).__name__} solves a problem of class {self.problem_class.__name__}; "
                f"got {type(problem).__name__}."
            )

    def train(
        self, problem: Problem, seed: int, progress: bool, start: Any = None, within: Any = None
    ) -> Policy:
        """From new nets, or from the policy `start` and `within` a part of the parameters."""
        self._check_problem(problem)
        rng, rule = generator(seed, "policy"), self.rule(problem)
        nets = self.new_nets(problem, rng) if start is None else start.solution
        nets, judged = self._train(problem, rule, nets, within, rng, progress)
        remedy = "Check the equations, or raise steps, finish_steps or hidden."
        warnings = judged.warnings(problem, remedy, self.tolerance, spread=self.simulated < 1)
        record = Record(self.tolerance, judged.collapsed, asdict(self), seed)
        return Policy(problem, nets, judged.table, warnings, record)

    def rule(self, problem: Problem) -> Rule:
        shocks, name = len(problem.shock_layout), self.expectation
        if name is None:
            sampled = shocks > _MOST_SHOCKS_BY_QUADRATURE or self.draws is not None
            name = "monte_carlo" if sampled else "gauss_hermite"
        if name != "monte_carlo":
            if self.draws is not None:
                raise ValueError(f"draws is for expectation='monte_carlo', not {name!r}. Drop it.")
            return monomial(shocks) if name == "monomial" else gauss_hermite(shocks, self.nodes)
        if self.finish_steps:
            raise ValueError(
                "Levenberg-Marquardt would fit the noise of Monte Carlo expectations, which "
                f"{shocks} shock(s) and these options lead to. Leave out finish_steps, or set "
                "expectation to 'monomial' or 'gauss_hermite'."
            )
        return MonteCarlo(shocks, self.draws or 2, self.antithetic)

    def course(self, rule: Rule) -> Course:
        return self.course_with_quadrature if isinstance(rule, Quadrature) else _WITH_MONTE_CARLO

    @abstractmethod
    def new_nets(self, problem: Any, rng: np.random.Generator) -> Any: ...

    def _train(
        self,
        problem: Problem,
        rule: Rule,
        nets: Any,
        within: Any,
        rng: np.random.Generator,
        progress: bool,
    ) -> tuple[Any, Assessment]:
        exact = isinstance(rule, Quadrature)
        usual = self.course(rule)
        finish_steps = usual.finish_steps if self.finish_steps is None else self.finish_steps
        size = len(ravel_pytree(nets)[0])
        rows = 4 * size + 2 * self.finish_points * (len(problem.control_layout) + 1)
        check_memory("weights", size, 8 * (rows if finish_steps else 8))
        box = points.uniform(problem, 2048, rng)
        first = descent.samples(
            problem, gauss_hermite(len(problem.shock_layout), 1), nets, box, rng
        )
        require_finite(problem, "residual", box, first[0])

        budget = self.batch_size * (len(rule) if exact else _MONTE_CARLO_EVALUATIONS)
        supply = descent.Supply(
            problem, rule, self.draws is None, budget, self.simulated, rng, within
        )
        steps = self.steps or usual.steps
        rate = self.learning_rate * (1 if within is None else _ONWARD_RATE)
        schedule = Schedule(steps, self.batch_size, rate, muon=usual.muon)
        with smoothing.temperature(self.smoothing):
            label = "Training the policy net"
            nets = train_on_fresh_data(supply, nets, schedule, label=label, progress=progress)
        tried = [nets]
        if isinstance(rule, Quadrature) and finish_steps:
            at = points.toward_faces(points.uniform(problem, self.finish_points, rng))
            at = points.confined(at, within)
            if count := round(self.simulated * len(at)):
                at[:count] = points.inside(points.visited(problem, nets, at[:count], rng))
            with smoothing.temperature(self.smoothing):
                tried.insert(
                    0,
                    descent.finish(
                        problem, rule, nets, rng.permutation(at), finish_steps, progress
                    ),
                )
        # Least squares can do harm where the policy jumps, so its result has to prove itself.
        judged = [(one, assess(problem, one, self.nodes, deepcopy(rng), within)) for one in tried]
        best = min(judged, key=lambda pair: _badness(pair[1], self.simulated))
        if not (median := best[1].errors[:, 1].min()) < _HOPELESS_ERROR:
            raise ModelError(
                f"{label} diverged: the median {equation(problem)} error is still {median:.2g}. "
                "Check that the equations are free of units and have a solution within the "
                "controls' ranges, or lower learning_rate."
            )
        return best


def _badness(judged: Assessment, simulated: float) -> float:
    means, shares = judged.errors[:, 0].clip(1e-300, 1e9), [simulated, 1 - simulated]
    return float(np.log(means) @ shares)
