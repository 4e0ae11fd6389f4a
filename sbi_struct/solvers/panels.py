"""Simulating agents who follow a policy: what they share, and for how long each is seen."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.model.layout import Layout
from sbi_struct.solvers.problems import BellmanProblem, Named, Problem, chains, motion, region
from sbi_struct.solvers.solution import Solution, probabilities, value_function

Tree = TypeVar("Tree")  # of arrays

_AGENT = "agent"
_CHANCE, _MOST_LEFT = 4.0, 0.02  # standard errors; sds of a state over the agents


class Agents(NamedTuple):
    """What a simulation is given. An array has a first axis of agents, unless all share it."""

    p: Named
    start: Named
    noise: Array  # [agent, period, normal]
    entrants: Named | None = None
    lengths: Array | None = None


def normals(key: Array, shape: tuple[int, ...]) -> Array:
    """Drawn in one row, and kept apart from their use by a product with the identity.

    XLA would otherwise draw each where it is used, out of order, which is several times as slow.
    """
    flat = jax.random.normal(key, (math.prod(shape),), jnp.float32)
    rows = jnp.pad(flat, (0, -len(flat) % 8)).reshape(-1, 8)
    apart = jnp.matmul(rows, np.eye(8, dtype=np.float32), precision="highest")
    return apart.ravel()[: len(flat)].reshape(shape).astype(float)


def path(
    problem: Problem,
    solution: Solution,
    one: Agents,
    pooled: Callable[[Named], Named] = lambda s: s,
) -> tuple[Named, Named]:
    """One agent's states and controls in each period, and the shocks that follow them.

    An agent who exits is replaced by one at its start, or else by one with that period's entrants
    for states and the leaver's for any that those lack. `pooled` brings in what agents share.
    """
    p, bellman = one.p, problem if isinstance(problem, BellmanProblem) else None

    def advance(carry: tuple[Named, Array], given: tuple[Array, Named | None]) -> Any:
        (s, exited), (noise, entrant) = carry, given
        s = taken = {name: s[name] for name in problem.state_layout.shapes}
        if bellman and bellman.choice:
            index = chains.pick(probabilities(bellman, solution, s, p), noise[-1])
            taken = s | {bellman.choice: chains.value_at(problem.options, index)}
        c = solution.controls(problem, taken, p)
        (s_next, e), series = motion.advance(problem, taken, c, noise, p), taken | c
        if bellman and bellman.exit_value is not None:
            value, floor = value_function(bellman, solution, p), bellman.exit_value_at(p)
            series["exited"], exited = exited, value(s_next) < floor
            if entrant is not None:  # who may be worth less than leaving
                exited |= value(s) < floor
            new = one.start if entrant is None else s_next | entrant
            s_next = {name: jnp.where(exited, new[name], s_next[name]) for name in s}
        return (pooled(s_next), exited), (series, e)

    first = pooled(one.start), jnp.bool(False)
    return jax.lax.scan(advance, first, (one.noise, one.entrants))[1]


def with_common_noise(problem: Problem, noise: Array, common: Array) -> Array:
    """The agents' noise, with that of `common` [period, normal] for the shocks that they share."""
    layout = problem.shock_layout
    names = [k for k, at in layout.slices.items() for _ in layout.labels[at]]
    common_columns = np.flatnonzero(np.isin([*names, *problem.draw_sizes], problem.common))
    shared = np.isin(np.arange(problem.noise_size), common_columns)
    return jnp.where(shared, common, noise) if shared.any() else noise


def _pooled(problem: Problem, p: Named, s: Named) -> Named:
    """One agent's states, with the common ones and the aggregates of the whole panel."""
    panel = jax.lax.all_gather(s, _AGENT)
    s = s | {name: panel[name][0] for name in problem.common if name in s}
    return s if problem.aggregates is None else s | problem.aggregates_of(panel, p)


def own_axes(values: Named, layout: Layout) -> dict[str, int | None]:
    """For `vmap`: 0 where each agent has a value of its own, and None where all share one."""
    return {k: 0 if value.ndim > len(layout.shapes[k]) else None for k, value in values.items()}


def over_agents(problem: Problem, function: Callable[[Agents], Tree], agents: Agents) -> Tree:
    """What the agents share stays unbatched, so that all that follows from it is computed once."""
    p, start = (
        own_axes(agents.p, problem.parameter_layout),
        own_axes(agents.start, problem.state_layout),
    )
    axes = Agents._make([p, start, 0, 0, 0])
    return jax.vmap(function, (axes,), axis_name=_AGENT)(agents)


def own_path(problem: Problem, solution: Solution, one: Agents) -> tuple[Named, Named]:
    """`path` for one agent, within `over_agents`."""
    if not problem.common:
        return path(problem, solution, one)
    return path(problem, solution, one, partial(_pooled, problem, one.p))


@partial(simulator_jit, static=3)
def simulate(
    problem: Problem, burn_in: int, shocks: bool, solution: Solution, agents: Agents
) -> tuple[Named, Named, Named]:
    """The series of one agent or many, and whether each state left its region.

    Last come the states at the start, the middle and the end of the burn-in.
    """
    many = agents.noise.ndim == 3

    def series_of(one: Agents) -> tuple[Named, Named, Named]:
        series, e = (own_path if many else path)(problem, solution, one)
        if shocks:
            series |= {name: e[name] for name in e if name not in problem.chain_sizes}
        times = np.array([0, burn_in // 2, burn_in])
        early = {name: series[name][times] for name in problem.state_layout.shapes}
        series = jax.tree.map(lambda x: x[burn_in:], series)
        if problem.horizon or one.lengths is not None:
            series = _while_observed(problem, series, one, burn_in)
        return series, outside(problem, series, one.p), early

    if not many:
        return series_of(agents)
    agents = agents._replace(noise=with_common_noise(problem, agents.noise, agents.noise[0]))
    series, left, early = over_agents(problem, series_of, agents)
    return series, jax.tree.map(jnp.any, left), early


@simulator_jit
def unsettled(early: Array) -> Array:
    """Whether a state's distribution over the agents still had some way to go after the burn-in.

    That is so if its mean or its variance moved beyond chance in the second half, and going on at
    the same rate of decay would move it by a share of its spread. `early` is [agent, time, ...].
    """
    x = early.reshape(*early.shape[:2], -1)
    x = (x - x[:, 2].mean(0)) / (x[:, 2].std(0) + 1e-100)
    x = jnp.concatenate([x, (x - x.mean(0)).clip(-4, 4) ** 2 / 2], 2)
    first, second = x[:, 1] - x[:, 0], x[:, 2] - x[:, 1]
    drift, centred = jnp.abs(second.mean(0)), x - x.mean(0)
    memory = (centred[:, 1] * centred[:, 2]).mean(0) / (x[:, 2].var(0) + 1e-100)
    decay = jnp.maximum(drift / (jnp.abs(first.mean(0)) + 1e-100), memory).clip(0, 0.95)
    beyond_chance = drift > _CHANCE * second.std(0) / len(x) ** 0.5
    return jnp.any(beyond_chance & (drift * decay / (1 - decay) > _MOST_LEFT))


def _while_observed(problem: Problem, series: Named, one: Agents, burn_in: int) -> Named:
    """NaN beyond the agent's length, and beyond the last age."""
    periods = np.arange(len(one.noise) - burn_in)
    seen = jnp.ones(len(periods), bool) if one.lengths is None else periods < one.lengths
    if horizon := problem.horizon:
        seen &= horizon.index(one.start) + burn_in + periods < len(horizon.ages)

    def masked(x: Array) -> Array:
        blank = False if x.dtype == bool else np.nan
        return jnp.where(seen.reshape(-1, *[1] * (x.ndim - 1)), x, blank)

    return jax.tree.map(masked, series) | {"observed": seen}


def outside(problem: Problem, s: Named, p: Named) -> Named:
    return {name: region.outside(s[name], entry) for name, entry in problem.state_ranges(p).items()}
