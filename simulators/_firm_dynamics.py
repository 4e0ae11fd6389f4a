"""The model of investment, debt, cash and default of Duarte and Fonseca (2026)."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss
from simulators import _firm_panel, _firm_problem
from simulators._firm_problem import MOST_CASH, Calibration, Named
from simulators._firm_refinement import Refinement

_ROUGH = 0.3  # the nets only give the grid a start, so their own error is no cause for a warning


@dataclass(frozen=True)
class Size:
    """The grids, panel, nets and budgets of one size of the model."""

    grid: tuple[int, int, int]  # productivity, capital, net debt
    panel: tuple[int, int, int]  # firms, years, burn-in
    nets: dict[str, Any]
    moment_nets: dict[str, Any]
    simulations: tuple[int, ...]  # in each round of an estimate
    choices: tuple[int, int] | None = None  # of capital and net debt, if they are kept to a grid

    @property
    def net_solver(self) -> ss.solvers.BellmanSolver:
        return ss.solvers.BellmanSolver(
            conditioning="film", finish_steps=0, tolerance=_ROUGH, **self.nets
        )


# At the solver's usual rate, the value and the policy chase each other from bound to bound.
_SMALL_NETS = {"hidden": (32, 32), "steps": 8000, "learning_rate": 2e-3}
_PAPER_NETS = {"hidden": (128,) * 3, "steps": 25_000, "batch_size": 8192, "learning_rate": 1e-3}
# A panel's noise is tiny, so the nets' error is most of what there is to weigh.
_MOMENT_NETS = {"rough": True, "check_simulations": 60}
# The usual weight decay is meant for noisy simulations, and would smooth the onset of default away.
# The few simulations near it also make the validation loss too noisy to stop on.
_FEW_SIMULATIONS = {"hidden": (32,) * 4, "steps": 3000, "weight_decay": 0.1, "patience": 40}
SIZES = {
    ("cpu", "continuous"): Size(
        grid=(7, 17, 30),
        panel=(1000, 50, 50),
        nets=_SMALL_NETS | {"steps": 3000},
        moment_nets=_MOMENT_NETS | _FEW_SIMULATIONS | {"folds": 3, "starts": 12},
        simulations=(2000, 1000, 1000, 1500),
    ),
    ("paper", "continuous"): Size(
        grid=(11, 33, 59),
        panel=(5000, 100, 200),
        nets=_PAPER_NETS,
        moment_nets=_MOMENT_NETS | {"hidden": (64,) * 4, "folds": 10, "steps": 20_000},
        simulations=(10_000, *[2500] * 7),
    ),
    ("cpu", "grid"): Size(
        grid=(7, 13, 22),
        panel=(1000, 50, 50),
        nets=_SMALL_NETS,
        moment_nets={"folds": 5, "steps": 4000, "check_simulations": 60},
        simulations=(3000, 750, 750),
        choices=(85, 85),
    ),
    ("paper", "grid"): Size(
        grid=(11, 15, 35),
        panel=(5000, 100, 200),
        nets=_PAPER_NETS,
        moment_nets={"folds": 10, "steps": 8000, "check_simulations": 60},
        simulations=(10_000, *[2500] * 7),
        choices=(81, 91),
    ),
}


@dataclass(frozen=True)
class Version:
    """One version of the model, and how it is solved."""

    size: Size
    calibration: Calibration = field(default_factory=Calibration)
    general_equilibrium: bool = False

    @property
    def problem(self) -> ss.solvers.BellmanProblem:
        z, continuous = self.size.grid[0], self.size.choices is None
        return _firm_problem.problem(self.general_equilibrium, z, self.calibration, continuous)

    def points(self, p: Named) -> Named:
        """Where firms enter: a grid on the paper's ranges of capital and net debt (A.2.1)."""
        ends = _firm_problem.frictionless_range(self.calibration.added_to(p))
        return {
            "k": jnp.geomspace(*ends, self.size.grid[1]),
            "b": jnp.linspace(-MOST_CASH, self.calibration.debt_limit, self.size.grid[2]),
        }

    @property
    def solver(self) -> Refinement | ss.solvers.GridSolver:
        if self.size.choices is None:
            return Refinement(self.calibration, self.size.grid)
        return ss.solvers.GridSolver(
            points={"k": lambda p: self.points(p)["k"], "b": self.size.grid[2]},
            choices=dict(zip(("growth", "net_debt"), self.size.choices, strict=True)),
            zoom=0,
            tolerance=3e-5,
            iterations=20,
        )

    def panel(self, key: Array, params: Named, policy: ss.solvers.Policy) -> Named:
        p, shape = self.calibration.added_to(params), self.size.panel
        return _firm_panel.panel(key, p, policy, self.points(p), shape, self.size.choices is None)

    def viable(self, params: Named) -> Array:
        """Whether a frictionless firm covers its fixed cost and depreciation. If not, all exit."""
        p = self.calibration.added_to(params)
        income = (p["delta"] + p["r_f"]) / _firm_problem.technology(p).xi
        return income > p["delta"] + _firm_problem.fixed_cost(p)

    def model(self, nets: ss.solvers.Policy | None) -> ss.Model:
        """A simulation refines `nets` on a grid, or without them searches it in full."""
        problem, solver = self.problem, self.solver

        def simulate(key: Array, params: Named) -> Named:
            return self.panel(key, params, solver.solve_traced(problem, params, start=nets))

        return ss.Model(
            {name: dist.Uniform(*ends) for name, ends in problem.parameters.items()},
            simulate,
            _firm_panel.moments,
            self.viable,
            equilibrium=_firm_panel.resource_gap if self.general_equilibrium else None,
        )


def _version(size: str | Size, choices: str, calibration: Calibration, general: bool) -> Version:
    if choices not in ("continuous", "grid"):
        raise ValueError(f"choices must be 'continuous' or 'grid'; got {choices!r}.")
    if not isinstance(size, Size) and size not in ("cpu", "paper"):
        raise ValueError(f"size must be 'cpu' or 'paper'; got {size!r}.")
    return Version(
        size if isinstance(size, Size) else SIZES[size, choices], calibration, bool(general)
    )


def firm_dynamics(
    general_equilibrium: bool = False,
    *,
    size: str | Size = "cpu",
    choices: str = "continuous",
    tax: float = 0.2,
    interest: float = 0.02,
    fixed_fee: float = 0.007,
    proportional_fee: float = 0.054,
    debt_limit: float = 2.0,
    progress: bool = True,
) -> ss.Model:
    """Duarte and Fonseca's (2026) firms, which invest, borrow, hold cash and may default.

    A panel of them gives the paper's 11 moments, which `firm_moments` takes from real data.
    The first call trains the nets, which are then kept in the user's cache folder.

    Args:
        general_equilibrium: Add the wage `w` as a parameter, and the resource gap as a condition.
        size: "cpu", or "paper" for the paper's nets and panel, and finer grids.
        choices: "continuous", or "grid" to keep capital and debt to the paper's grids of choices,
            and capital within its range. That is slower, and makes the moments rough.
        tax: The rate tau. It is the wedge between the interest that lenders and owners ask, and so
            the reward for debt. With 0, a firm holds the least debt that serves it.
        interest: The risk-free rate r_f.
        fixed_fee: For issuing equity, per unit of capital: lambda_0.
        proportional_fee: Per unit of equity that is issued: lambda_1.
        debt_limit: The most gross debt per unit of capital.
    """
    calibration = Calibration(tax, interest, fixed_fee, proportional_fee, debt_limit)
    version = _version(size, choices, calibration, general_equilibrium)
    return version.model(
        version.size.net_solver.solve(version.problem, cache=True, progress=progress)
    )


def estimate_firm_dynamics(
    statistics: Any,
    covariance: Any,
    general_equilibrium: bool = False,
    *,
    size: str | Size = "cpu",
    choices: str | None = None,
    tax: float = 0.2,
    interest: float = 0.02,
    fixed_fee: float = 0.007,
    proportional_fee: float = 0.054,
    debt_limit: float = 2.0,
    weighting: Any = "optimal",
    robust: bool | None = None,
    store: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Any:
    """`ss.solve_and_estimate` on `firm_dynamics`, with the budgets of this `size`.

    The model's options are those of `firm_dynamics`, and `weighting` and `robust` those of
    `ss.MomentNetworks`. By default `choices` is "continuous", or what the `store` was begun with.
    """
    calibration = Calibration(tax, interest, fixed_fee, proportional_fee, debt_limit)
    with_choices = partial(_version, size, calibration=calibration, general=general_equilibrium)
    if choices is None:
        choices = "grid" if _was_begun(store, with_choices("grid")) else "continuous"
    version = with_choices(choices)
    return ss.solve_and_estimate(
        version.problem,
        version.model,
        statistics=statistics,
        covariance=covariance,
        solver=version.size.net_solver,
        estimator=ss.MomentNetworks(weighting=weighting, robust=robust, **version.size.moment_nets),
        simulations=version.size.simulations,
        store=store,
        seed=seed,
        progress=progress,
    )


def _was_begun(store: str | os.PathLike[str] | None, version: Version) -> bool:
    """Whether the store holds nets for this version."""
    if store is not None and (nets := Path(store).expanduser() / "policy-0.zip").exists():
        with suppress(ss.ModelError):
            return bool(ss.load(nets, version.problem))
    return False
