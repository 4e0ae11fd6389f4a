"""The Euler and Bellman solvers: their options, and when their nets have trained enough."""

from abc import abstractmethod
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import ClassVar, Literal

import jax
import numpy as np

from sbi_struct.core import options
from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import ModelError, warn
from sbi_struct.core.seeds import generator
from sbi_struct.solvers.assessment import (
    POOR_ERROR,
    Assessment,
    require_finite,
    require_finite_value,
)
from sbi_struct.solvers.cache import cached
from sbi_struct.solvers.neural import ages, departures
from sbi_struct.solvers.neural.ages import ByAge
from sbi_struct.solvers.neural.nets import BellmanNet, EulerNet, Nets
from sbi_struct.solvers.neural.training import LABEL, Training
from sbi_struct.solvers.points import Within, uniform
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import BellmanProblem, EulerProblem, Problem, Ranges
from sbi_struct.solvers.problems.bellman import centre_and_scale
from sbi_struct.solvers.problems.expectations import MonteCarlo, Quadrature, Rule, monomial
from sbi_struct.solvers.solver import Solver
from sbi_struct.solvers.storage import Record, solves

_MOST_SHOCKS_BY_QUADRATURE = 3
_MONTE_CARLO_STEPS = 9000, 0
_LAST_AGE_STEPS = 1000
_HOPELESS_ERROR = 0.3
_MOST_COURSES, _PROGRESS = 3, 0.7  # of training; the share of its error that one may leave


@dataclass(frozen=True, kw_only=True)
class NeuralSolver(Solver):
    """What the two solvers share. These fields are part of the file format."""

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

    _problem_class: ClassVar[type[Problem]]
    _quadrature_steps: ClassVar[tuple[int, int]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", options.check_widths("hidden", self.hidden))
        options.check_choice("conditioning", self.conditioning, ("concatenate", "film"))
        rules = (None, "gauss_hermite", "monomial", "monte_carlo")
        options.check_choice("expectation", self.expectation, rules)
        options.check_choice("antithetic", self.antithetic, (True, False))
        for name, least in (("draws", 2), ("steps", 1), ("finish_steps", 0)):
            if getattr(self, name) is not None:
                options.check_count(name, getattr(self, name), least)
        for name, least in (("nodes", 1), ("batch_size", 1), ("finish_points", 2)):
            options.check_count(name, getattr(self, name), least)
        if self.simulated not in (0, 1):
            options.check_between("simulated, unless it is 0 or 1,", self.simulated, 0, 1)
        options.check_between("smoothing", self.smoothing, 0, np.inf)
        options.check_between("learning_rate", self.learning_rate, 0, np.inf)
        options.check_between("tolerance", self.tolerance, 0, np.inf)

    def solve(
        self, problem: Problem, seed: int = 0, *, progress: bool = True, cache: bool = False
    ) -> Policy:
        """Train the nets. With `cache`, keep them in the user's cache folder and reuse them."""
        self.rule(problem)  # refuses what cannot be solved
        train = partial(self.train, problem, seed, progress)
        policy = cached((self, seed), problem, train) if cache else train()
        warn(policy.warnings)
        return policy

    def solve_within(
        self, problem: Problem, bounds: Ranges, previous: Policy | None, seed: int, progress: bool
    ) -> Policy:
        """Train the `previous` nets on within `bounds`. New nets learn the whole ranges."""
        if previous is None:
            return self.train(problem, seed, progress)
        if not solves(previous, problem) or not isinstance(previous.solution, Nets | ByAge):
            raise ModelError("previous must be a Policy of nets for the same problem, or None.")
        return self.train(problem, seed, progress, previous.solution, problem.within(bounds))

    def train(
        self,
        problem: Problem,
        seed: int,
        progress: bool,
        nets: Nets | ByAge | None = None,
        within: Within = None,
    ) -> Policy:
        """Train new nets, or these `nets` and `within` a part of the parameters.

        Nets that miss the tolerance train on while that pays, unless the user has set their steps.
        """
        training = self._training(problem, within, generator(seed, "policy"), progress)
        nets = training.new_nets() if nets is None else nets
        tried, judged, before = list[Nets | ByAge](), list[Assessment](), np.inf
        for course in range(_MOST_COURSES):
            tried += (new := training(deepcopy(nets) if course else nets))
            judged += map(training.judged, new)
            best = departures.best_held_out(judged, self.simulated)
            nets, error = tried[best], judged[best].errors[0, 0]
            if error < self.tolerance:
                break
            for side in () if course else (-1.0, 1.0):
                corner = problem.parameters_at(np.full(problem.n_parameters, side))
                require_finite_value(problem, corner)
            if self.steps or self.finish_steps is not None or not error < _PROGRESS * before:
                break
            before = min(one.errors[0, 0] for one in judged)
            training = replace(training, learning_rate=training.learning_rate / 3)
        return self._policy(problem, nets, judged[best], seed)

    def _training(
        self, problem: Problem, within: Within, rng: np.random.Generator, progress: bool
    ) -> Training:
        rule = self.rule(problem)
        if problem.horizon and self.finish_steps == 0:
            raise ValueError("With ages, finish_steps are what trains each age. Leave it out.")
        steps, finish_steps = self.usual_steps(problem)
        return Training(
            problem=problem,
            rule=rule,
            new_nets=partial(self.new_nets, problem, rng),
            within=within,
            rng=rng,
            progress=progress,
            nodes=self.nodes,
            draws=self.draws,
            simulated=self.simulated,
            smoothing=self.smoothing,
            steps=self.steps or steps,
            batch_size=self.batch_size,
            learning_rate=self.learning_rate,
            finish_steps=finish_steps if self.finish_steps is None else self.finish_steps,
            finish_points=self.finish_points,
            tolerance=self.tolerance,
        )

    def rule(self, problem: Problem) -> Rule:
        """How expectations are taken in this problem, which must be of the solver's kind."""
        if not isinstance(problem, self._problem_class):
            raise ModelError(
                f"{type(self).__name__} solves a problem of class {self._problem_class.__name__}; "
                f"got {type(problem).__name__}."
            )
        shocks, name = len(problem.shock_layout), self.expectation
        if name is None and self.draws:
            name = "monte_carlo"
        elif name is None and shocks > _MOST_SHOCKS_BY_QUADRATURE:
            name = "monomial" if problem.choice or problem.horizon else "monte_carlo"
        name = name or "gauss_hermite"
        if name != "monte_carlo":
            if self.draws is not None:
                raise ValueError(f"draws is for expectation='monte_carlo', not {name!r}. Drop it.")
            return monomial(shocks) if name == "monomial" else problem.quadrature(self.nodes)
        if self.finish_steps or problem.horizon:
            raise ValueError(
                "Levenberg-Marquardt would fit the noise of Monte Carlo expectations, which "
                f"{shocks} shock(s) and these options lead to. Set expectation to 'monomial' or "
                f"'gauss_hermite'{'' if problem.horizon else ', or leave out finish_steps'}."
            )
        if isinstance(problem, BellmanProblem) and (problem.prices or problem.choice):
            raise ValueError(
                "The value is not linear in the expectations behind prices or a Choice, so Monte "
                "Carlo would bias it. Set expectation to 'monomial' or 'gauss_hermite'."
            )
        return MonteCarlo(shocks, self.draws or 2, self.antithetic)

    def usual_steps(self, problem: Problem) -> tuple[int, int]:
        """The defaults of `steps` and `finish_steps`."""
        if problem.horizon:
            return _LAST_AGE_STEPS, ages.STEPS
        rule = self.rule(problem)
        return self._quadrature_steps if isinstance(rule, Quadrature) else _MONTE_CARLO_STEPS

    @abstractmethod
    def new_nets(self, problem: Problem, rng: np.random.Generator) -> Nets: ...

    def _policy(
        self, problem: Problem, nets: Nets | ByAge, judged: Assessment, seed: int
    ) -> Policy:
        if not (median := judged.errors[:, 1].min()) < _HOPELESS_ERROR:
            raise ModelError(
                f"{LABEL} diverged: the median {problem.equation} error is still {median:.2g}. "
                "Check that the equations are free of units and have a solution within the "
                "controls' ranges, or lower learning_rate."
            )
        remedy = "Check the equations, or raise steps, finish_steps or hidden."
        warnings = judged.warnings(problem, remedy, self.tolerance, whole=self.simulated < 1)
        record = Record(self.tolerance, judged.collapsed, asdict(self), seed, judged.forecast_error)
        return Policy(problem, nets, judged.table, warnings, record)


@dataclass(frozen=True, kw_only=True)
class EulerSolver(NeuralSolver):
    """Learns one policy net for all parameter values, from the Euler equations (Pascal 2023).

    It minimizes the mean of E[residual]² over states and parameters, by stochastic gradients and
    then by Levenberg-Marquardt.

    Args:
        hidden: Widths of the tanh layers.
        conditioning: "concatenate" makes the parameters further inputs; with "film" they scale
            and shift each layer.
        expectation: "gauss_hermite", "monomial" or "monte_carlo". By default the first for up to
            three shocks, and the last for more, or with ages or a choice the second.
        nodes: Gauss-Hermite nodes for each shock.
        draws: Monte Carlo draws for each state. By default the number that minimizes the variance
            of the loss at a fixed cost.
        antithetic: Whether a draw averages a shock and its negative.
        simulated: The share of training points that are simulated states, from 0 to 1. The rest
            are spread over the region.
        smoothing: The width of `indicator` and `positive_part` in training.
        steps: Gradient steps; by default 3,000, or 9,000 with Monte Carlo. With ages they
            are for the last age alone, and by default 1,000.
        batch_size: Points in each step. With Monte Carlo a step has 64 times as many evaluations,
            which are shared between points and draws.
        learning_rate: The highest rate of the cosine schedule.
        finish_steps: The most Levenberg-Marquardt steps on the weights; by default 180, and none
            with Monte Carlo. With ages, the usual limit for each age, by default 12.
        finish_points: Points for those steps.
        tolerance: The mean error on simulated states to reach. Above it, slow progress does not
            end the Levenberg-Marquardt steps, and nets whose steps are not set train up to twice
            more. If they still miss it, `solve` warns.

    Example:
        policy = ss.solvers.EulerSolver().solve(problem, cache=True)
        print(policy.errors)
    """

    _problem_class = EulerProblem
    _quadrature_steps = 3000, 180

    def new_nets(self, problem: Problem, rng: np.random.Generator) -> EulerNet:
        return EulerNet(problem, self.hidden, self.conditioning == "film", rng)


@dataclass(frozen=True, kw_only=True)
class BellmanSolver(NeuralSolver):
    """Learns value and policy nets by deep policy iteration (Duarte and Fonseca 2026).

    Stochastic gradients lower the squared Bellman residual in the value net, and raise the
    equation's right side in the policy net. Levenberg-Marquardt then finishes both.

    The options are those of `EulerSolver`. `hidden` applies to the value and the policy net.
    With quadrature, `steps` is by default 12,000 and `finish_steps` 250.
    """

    _problem_class = BellmanProblem
    _quadrature_steps = 12_000, 250

    def new_nets(self, problem: Problem, rng: np.random.Generator) -> BellmanNet:
        assert isinstance(problem, BellmanProblem)
        # The same for every seed, since the reward's scale is built into the compiled programs.
        box = uniform(problem, 2048, generator(0, "typical rewards"), None)
        rewards = np.asarray(jit(jax.vmap(problem.typical_reward))(box))
        require_finite(problem, "reward", box, rewards)
        film = self.conditioning == "film"
        return BellmanNet(problem, self.hidden, film, rng, *map(float, centre_and_scale(rewards)))
