"""The model of investment, debt, cash and default of Duarte and Fonseca (2026)."""

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss
from simulators import _firm_panel, _firm_problem
from simulators._firm_problem import MOST_CASH, MOST_DEBT, RATE, Named

_ROUGH = 0.3  # the nets only give the grid a start, so their own error is no cause for a warning


@dataclass(frozen=True)
class Size:
    """The grids, panel, nets and budgets of one size of the model."""

    grid: tuple[int, int, int]  # productivity, capital, net debt
    choices: tuple[int, int]  # capital, net debt
    panel: tuple[int, int, int]  # firms, years, burn-in
    nets: dict[str, Any]
    moment_nets: dict[str, Any]
    simulations: tuple[int, ...]  # in each round of an estimate
    tolerance: float = 3e-5
    iterations: int = 20

    @property
    def net_solver(self) -> ss.solvers.BellmanSolver:
        return ss.solvers.BellmanSolver(
            conditioning="film", finish_steps=0, tolerance=_ROUGH, **self.nets
        )

    def axes(self, p: Named) -> Named:
        return {
            "k": jnp.geomspace(*_firm_problem.capital_range(p), self.grid[1]),
            "b": jnp.linspace(-MOST_CASH, MOST_DEBT, self.grid[2]),
        }

    @property
    def grid_solver(self) -> ss.solvers.GridSolver:
        return ss.solvers.GridSolver(
            points={"k": lambda p: self.axes(p)["k"], "b": self.grid[2]},
            choices={"growth": self.choices[0], "net_debt": self.choices[1]},
            zoom=0,
            tolerance=self.tolerance,
            iterations=self.iterations,
        )


SIZES = {
    "cpu": Size(
        grid=(7, 13, 22),
        choices=(85, 85),
        panel=(1000, 50, 50),
        # At the solver's usual rate, the value and the policy chase each other from bound to bound.
        nets={"hidden": (32, 32), "steps": 8000, "learning_rate": 2e-3},
        moment_nets={"folds": 5, "steps": 4000, "check_simulations": 60},
        simulations=(3000, 750, 750),
    ),
    "paper": Size(
        grid=(11, 15, 35),
        choices=(81, 91),
        panel=(5000, 100, 200),
        nets={"hidden": (128,) * 3, "steps": 25_000, "batch_size": 8192, "learning_rate": 1e-3},
        moment_nets={"folds": 10, "steps": 8000, "check_simulations": 60},
        simulations=(10_000, *[2500] * 7),
    ),
}


def _sized(size: str | Size) -> Size:
    if isinstance(size, Size):
        return size
    if size not in list(SIZES):
        raise ValueError(f"size must be 'cpu' or 'paper'; got {size!r}.")
    return SIZES[size]


def _viable(p: Named) -> Array:
    """Whether a firm without frictions covers its fixed cost and depreciation. If not, all exit."""
    income = (p["delta"] + RATE) / _firm_problem.technology(p).xi
    return income > p["delta"] + _firm_problem.fixed_cost(p)


def model_from(nets: ss.solvers.Policy | None, general_equilibrium: bool, size: Size) -> ss.Model:
    """The model. A simulation refines `nets` on a grid, or without them searches it in full."""
    problem, solver = _firm_problem.problem(general_equilibrium, size.grid[0]), size.grid_solver

    def simulate(key: Array, params: Named) -> Named:
        policy = solver.solve_traced(problem, params, start=nets)
        return _firm_panel.panel(key, params, policy, size.axes(params), *size.panel)

    return ss.Model(
        {name: dist.Uniform(*ends) for name, ends in problem.parameters.items()},
        simulate,
        _firm_panel.moments,
        _viable,
        equilibrium=_firm_panel.resource_gap if general_equilibrium else None,
    )


def firm_dynamics(
    general_equilibrium: bool = False, *, size: str | Size = "cpu", progress: bool = True
) -> ss.Model:
    """A panel of firms, and the paper's 11 moments. `firm_moments` takes those from real data.

    The first call trains the nets, which are then kept in the user's cache folder.

    Args:
        general_equilibrium: Add the wage `w` as a parameter, and the resource gap as a condition.
        size: "cpu", or "paper" for the paper's nets, grids and panel.
    """
    size = _sized(size)
    problem = _firm_problem.problem(bool(general_equilibrium), size.grid[0])
    nets = size.net_solver.solve(problem, cache=True, progress=progress)
    return model_from(nets, bool(general_equilibrium), size)


def estimate_firm_dynamics(
    statistics: Any,
    covariance: Any,
    general_equilibrium: bool = False,
    *,
    size: str | Size = "cpu",
    weighting: Any = "optimal",
    store: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Any:
    """`ss.solve_and_estimate` on `firm_dynamics`, with the budgets of this `size`."""
    size, general = _sized(size), bool(general_equilibrium)
    return ss.solve_and_estimate(
        _firm_problem.problem(general, size.grid[0]),
        partial(model_from, general_equilibrium=general, size=size),
        statistics=statistics,
        covariance=covariance,
        solver=size.net_solver,
        estimator=ss.MomentNetworks(weighting=weighting, **size.moment_nets),
        simulations=size.simulations,
        store=store,
        seed=seed,
        progress=progress,
    )
