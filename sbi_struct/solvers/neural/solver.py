"""The options of the Euler and Bellman solvers, and their course of training."""

from abc import abstractmethod
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from sbi_struct.core import options
from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import ModelError, warn
from sbi_struct.core.seeds import generator
from sbi_struct.networks.training import Schedule, train_on_fresh_data
from sbi_struct.solvers.assessment import (
    POOR_ERROR,
    Assessment,
    assess,
    require_finite,
    require_finite_value,
)
from sbi_struct.solvers.cache import cached
from sbi_struct.solvers.neural import ages, departures, descent
from sbi_struct.solvers.neural.beliefs import Beliefs
from sbi_struct.solvers.neural.least_squares import LeastSquares
from sbi_struct.solvers.neural.nets import BellmanNet, EulerNet, Nets
from sbi_struct.solvers.points import Within, confined, inside, keys, settled, uniform
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import BellmanProblem, EulerProblem, Problem, Ranges, smoothing
from sbi_struct.solvers.problems.bellman import centre_and_scale
from sbi_struct.solvers.problems.expectations import MonteCarlo, Quadrature, Rule, monomial
from sbi_struct.solvers.solver import Solver
from sbi_struct.solvers.storage import Record, solves

_MOST_SHOCKS_BY_QUADRATURE = 3
_MONTE_CARLO_EVALUATIONS = 64  # for each point of batch_size
_MONTE_CARLO_STEPS = 9000, 0
_LAST_AGE_STEPS = 1000
_HOPELESS_ERROR = 0.3
_MOST_COURSES, _PROGRESS = 3, 0.7  # of training; the share of its error that one may leave
_LABEL = "Training the policy net"


def _least_squares(problem: Problem, rule: Rule, nets: Nets) -> LeastSquares:
    return LeastSquares(partial(type(nets).residuals, problem=problem, rule=rule), nets)


@dataclass(frozen=True, kw_only=True)
class NeuralSolver(Solver):
    """What the two solvers share. A policy's file keeps these fields, as part of format 1."""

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
        if not solves(previous, problem) or previous.fixed_params is not None:
            raise ModelError("previous must be a Policy of nets for the same problem, or None.")
        return self.train(problem, seed, progress, previous.solution, problem.within(bounds))

    def train(
        self, problem: Problem, seed: int, progress: bool, nets: Any = None, within: Within = None
    ) -> Policy:
        """Train new nets, or these `nets` and `within` a part of the parameters.

        Nets that miss the tolerance train on while that pays, unless the user has set their steps.
        """
        rng, rule = generator(seed, "policy"), self.rule(problem)
        nets = self.new_nets(problem, rng) if nets is None else nets
        tried, judged, solver = list[Any](), list[Assessment](), self
        for _ in range(_MOST_COURSES):
            course = solver._induct if problem.horizon else solver._descend
            tried += (
                new := course(
                    problem, rule, deepcopy(nets) if tried else nets, within, rng, progress
                )
            )
            before = min((one.errors[0, 0] for one in judged), default=np.inf)
            judged += [assess(problem, one, self.nodes, deepcopy(rng), within) for one in new]
            chosen = departures.best_held_out(judged, self.simulated)
            nets, error = tried[chosen], judged[chosen].errors[0, 0]
            if error < self.tolerance:
                break
            for side in (-1.0, 1.0) if len(tried) == len(new) else ():
                require_finite_value(
                    problem, problem.parameters_at(np.full(problem.n_parameters, side))
                )
            if self.steps or self.finish_steps is not None or not error < _PROGRESS * before:
                break
            solver = replace(solver, learning_rate=solver.learning_rate / 3)
        return self._policy(problem, nets, judged[chosen], seed)

    def rule(self, problem: Problem) -> Rule:
        """How expectations are taken in this problem, which must be of the solver's kind."""
        if not isinstance(problem, self._problem_class):
            raise ModelError(
                f"{type(self).__name__} solves a problem of class {self._problem_class.__name__}; "
                f"got {type(problem).__name__}."
            )
        shocks, name = len(problem.shock_layout), self.expectation
        if name is None:
            sampled = shocks > _MOST_SHOCKS_BY_QUADRATURE or self.draws is not None
            name = "monte_carlo" if sampled else "gauss_hermite"
            name = (
                "monomial"
                if sampled and (problem.choice or problem.horizon) and not self.draws
                else name
            )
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
        if getattr(problem, "prices", None) is not None or problem.choice:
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
    def new_nets(self, problem: Any, rng: np.random.Generator) -> Nets: ...

    def _checked_steps(self, problem: Problem, nets: Nets, rng: Any) -> tuple[int, int]:
        """The gradient steps and the finishing ones, once it is clear that training can begin."""
        steps, finish_steps = self.usual_steps(problem)
        finish_steps = finish_steps if self.finish_steps is None else self.finish_steps
        size = len(ravel_pytree(nets)[0])
        rows = 4 * size + 2 * self.finish_points * (len(problem.control_layout) + 1)
        options.check_memory("weights", size, 8 * (rows if finish_steps else 8))
        box, own = uniform(problem, 2048, rng, None), keys(2048, rng)
        box = ages.before_terminal(problem, box) if problem.horizon else box
        first = descent.samples(problem, problem.quadrature(1), nets, box, own)
        require_finite(problem, "residual", box, np.asarray(first)[0])
        return self.steps or steps, finish_steps

    def _gradient_steps(
        self,
        problem: Problem,
        rule: Rule,
        nets: Nets,
        steps: int,
        within: Within,
        rng: Any,
        age: tuple[int, Nets] | None = None,
        **loop: Any,
    ) -> Nets:
        exact = isinstance(rule, Quadrature)
        budget = self.batch_size * (len(rule) if exact else _MONTE_CARLO_EVALUATIONS)
        supply = descent.Supply(
            problem, rule, not self.draws, budget, self.simulated, rng, within, age
        )
        rate = self.learning_rate * (1 if within is None or age else departures.ONWARD_RATE)
        muon = departures.muon(exact and isinstance(nets, EulerNet))
        schedule = Schedule(steps, self.batch_size, rate, muon=muon)
        with smoothing.temperature(self.smoothing):
            return train_on_fresh_data(supply, nets, schedule, label=_LABEL, **loop)

    def _induct(
        self, problem: Problem, rule: Rule, nets: Any, within: Within, rng: Any, progress: bool
    ) -> list[Any]:
        """With ages: gradient steps for the last, and then least squares for each."""
        if self.finish_steps == 0:
            raise ValueError("With ages, finish_steps are what trains each age. Leave it out.")
        one = nets.at(0) if isinstance(nets, ages.ByAge) else nets
        steps, finish_steps = self._checked_steps(problem, one, rng)

        def anew(index: int, later: Nets) -> Nets:
            new, age = self.new_nets(problem, rng), (index, later)
            return self._gradient_steps(problem, rule, new, steps, within, rng, age, progress=False)

        induction = ages.Induction(
            problem, _least_squares(problem, rule, one), anew, self.simulated, within, rng
        )
        with smoothing.temperature(self.smoothing):
            return [induction.solved(nets, finish_steps, self.finish_points, progress)]

    def _descend(
        self, problem: Problem, rule: Rule, nets: Any, within: Within, rng: Any, progress: bool
    ) -> list[Any]:
        """The nets after the finish, if there is one, and after the gradient steps."""
        (steps, finish_steps), beliefs = self._checked_steps(problem, nets, rng), None
        loop: dict[str, Any] = {"progress": progress}
        if problem.forecast_layout:
            beliefs = Beliefs(problem, within, rng)
            loop |= {} if finish_steps else {"revise": beliefs.revised}
        nets = self._gradient_steps(problem, rule, nets, steps, within, rng, **loop)
        if not finish_steps:
            return [nets]

        finish = partial(
            self._finished, problem, _least_squares(problem, rule, nets), within, rng, progress
        )
        if beliefs is None:
            return [finish(nets, finish_steps), nets]
        for steps, revise in beliefs.stages(finish_steps):
            nets = finish(nets, steps, revise)
        return [nets]

    def _finished(
        self,
        problem: Problem,
        least_squares: LeastSquares,
        within: Within,
        rng: Any,
        progress: bool,
        nets: Nets,
        steps: int,
        revise: Any = None,
    ) -> Nets:
        at = departures.toward_faces(uniform(problem, self.finish_points, rng, None))
        at = confined(at, within)
        if n := round(self.simulated * len(at)):
            at[:n] = inside(settled(problem, nets, at[:n], rng)[:, -1])

        def accurate(nets: Nets) -> bool:
            with smoothing.temperature(0.0):
                judged = assess(problem, nets, self.nodes, deepcopy(rng), within)
            return judged.errors[0, 0] < self.tolerance

        with smoothing.temperature(self.smoothing):
            return departures.finish(
                least_squares, nets, rng.permutation(at), steps, progress, accurate, revise
            )

    def _policy(self, problem: Problem, nets: Nets, judged: Assessment, seed: int) -> Policy:
        if not (median := judged.errors[:, 1].min()) < _HOPELESS_ERROR:
            raise ModelError(
                f"{_LABEL} diverged: the median {problem.equation} error is still {median:.2g}. "
                "Check that the equations are free of units and have a solution within the "
                "controls' ranges, or lower learning_rate."
            )
        remedy = "Check the equations, or raise steps, finish_steps or hidden."
        warnings = judged.warnings(problem, remedy, self.tolerance, spread=self.simulated < 1)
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

    def new_nets(self, problem: EulerProblem, rng: np.random.Generator) -> EulerNet:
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

    def new_nets(self, problem: BellmanProblem, rng: np.random.Generator) -> BellmanNet:
        # The same for every seed, since the reward's scale is built into the compiled programs.
        box = uniform(problem, 2048, generator(0, "typical rewards"), None)
        rewards = np.asarray(jit(jax.vmap(problem.typical_reward))(box))
        require_finite(problem, "reward", box, rewards)
        film = self.conditioning == "film"
        return BellmanNet(problem, self.hidden, film, rng, *map(float, centre_and_scale(rewards)))
