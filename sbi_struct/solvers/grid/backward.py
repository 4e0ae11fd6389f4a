"""Backward induction on a grid: the values of one age follow from those of the next."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.numerics.implicit import with_slope
from sbi_struct.solvers.grid import lattice, slopes
from sbi_struct.solvers.grid.iteration import Plan, improved
from sbi_struct.solvers.grid.method import Choice
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.problems import BellmanProblem
from sbi_struct.solvers.problems.bellman import centre_and_scale

_TYPICAL = 256  # states, over which the reward's spread is measured


@partial(simulator_jit, static=2)
def induction(problem: BellmanProblem, plan: Plan, grid: GridSolution) -> GridSolution:
    """The solution with ages. A state at which no choice is feasible has the value -inf."""

    def nearby(best: Choice, grid: GridSolution, rows: Array) -> Choice:
        grid = grid._replace(shares=grid.shares.at[..., rows, :].set(best[0]))
        given = problem, plan.nodes, grid, rows
        return slopes.best_shares(*given), slopes.right_side(*given)

    def earlier(grid: GridSolution, index: Array) -> tuple[GridSolution, None]:
        at, rows = lattice.at_age(problem, grid, index)
        shares, values = with_slope(partial(improved, problem, plan), nearby)(at, rows)
        shares = jax.lax.dynamic_update_slice_in_dim(grid.shares, shares, rows[0], -2)
        values = jax.lax.dynamic_update_slice_in_dim(grid.values, values, rows[0], 0)
        return grid._replace(shares=shares, values=values), None

    grid = jax.lax.scan(earlier, grid, jnp.arange(len(grid.axes[0])), reverse=True)[0]
    states = np.random.default_rng(0).uniform(-1, 1, (_TYPICAL, len(grid.axes)))
    points = jax.vmap(partial(jnp.append, problem.parameter_places(grid.params)))(states)
    rewards = jax.lax.stop_gradient(jax.vmap(problem.typical_reward)(points))
    return grid._replace(scale=centre_and_scale(jnp.where(jnp.isfinite(rewards), rewards, 0))[1])
