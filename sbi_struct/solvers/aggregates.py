"""The law of motion that agents believe an aggregate to follow (Krusell and Smith 1998).

With x for the places of the states that all agents share, and θ for those of the parameters, the
place of next period's aggregate is forecast by a polynomial that is quadratic in x, and whose
constant and slopes are quadratic in θ. The order of its terms is part of the file format. It is
revised until it is right:

1. Solve the agents' problem, given the forecast.
2. Simulate economies of many agents who follow that policy.
3. Regress next period's actual aggregates on the forecast's terms.
4. Move the coefficients part of the way to that regression's, and repeat.

With a net, each economy has parameters of its own, and the steps take turns with the training.
"""

from collections.abc import Collection
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import ModelError
from sbi_struct.core.seeds import as_key
from sbi_struct.solvers import panels, points
from sbi_struct.solvers.problems import Named, Problem, Ranges, region
from sbi_struct.solvers.problems.motion import forecast_name
from sbi_struct.solvers.solution import Solution, coefficients

_FIRST_PERSISTENCE = 0.95
_ECONOMIES, _AGENTS, _PERIODS = 64, 256, 20
_TESTED_ECONOMIES, _TESTED_AGENTS, _TESTED_ROUNDS = 6, 4096, 15
_RIDGE = 1e-6  # which leaves a coefficient as it is where the economies say nothing of it
# Savings respond to the forecast about three times as strongly as the forecast does to itself.
_DAMPING, _LEAST_DAMPING = 0.25, 0.08
_MOST_ROUNDS = 4  # of simulation for each revision
_LUCK = 2.0  # times its measured size, which is itself noisy
POOR_FORECAST = 0.25  # Den Haan's mean error, in sds of the aggregate over time


def _ranges(problem: Problem, names: Collection[str], p: Named) -> Ranges:
    return {name: entry for name, entry in problem.state_ranges(p).items() if name in names}


def _regressors(problem: Problem, s: Named, p: Named) -> Array:
    """The polynomial's terms. They start with 1 and x."""

    def products(v: Array) -> Array:
        return jnp.outer(v, v)[np.triu_indices(len(v))]

    x = region.to_unit(s, _ranges(problem, problem.common, p))
    theta = jnp.append(1, problem.parameter_places(p))
    return jnp.append(jnp.outer(products(theta), jnp.append(1, x)), products(x))


def _aggregate_places(problem: Problem, s: Named, p: Named) -> Array:
    ranges = problem.state_ranges(p)
    return region.to_unit(s, {name: ranges[name] for name in problem.forecast_layout.shapes})


def first_coefficients(problem: Problem) -> np.ndarray:
    """[term, aggregate] of a belief that each returns slowly to the centre of its range."""
    layout = problem.state_layout
    shared = [
        k for name, at in layout.slices.items() if name in problem.common for k in layout.labels[at]
    ]
    terms = jax.eval_shape(
        lambda at: _regressors(problem, *problem.unpack(at)), np.zeros(problem.point_size)
    )
    own = [1 + shared.index(label) for label in problem.forecast_layout.labels]
    return _FIRST_PERSISTENCE * np.eye(len(terms))[:, own]


def _forecast(problem: Problem, coefficients: Array, s: Named, p: Named) -> Named:
    """Next period's aggregates."""
    places = jnp.sum(_regressors(problem, s, p)[:, None] * coefficients, 0)
    layout = problem.forecast_layout
    return region.from_unit(layout.split(places), _ranges(problem, layout.shapes, p))


def as_controls(problem: Problem, coefficients: Array | None, s: Named, p: Named) -> Named:
    """The forecasts, by the names under which a policy passes them to the transition."""
    if coefficients is None:
        return {}
    return {forecast_name(k): v for k, v in _forecast(problem, coefficients, s, p).items()}


def believed_path(problem: Problem, solution: Solution, shared: Named, p: Named) -> Named:
    """The aggregates as the forecast alone carries them on, for the test of Den Haan (2010).

    Only the first period's are taken from the `shared` series, and all of the other states.
    """

    if (learned := coefficients(solution)) is None:
        raise ModelError("This policy has learned no forecast. Give the problem aggregates.")

    def advance(believed: Named, s: Named) -> tuple[Named, Named]:
        return _forecast(problem, learned, s | believed, p), believed

    first = {name: shared[name][0] for name in problem.forecast_layout.shapes}
    return jax.lax.scan(advance, first, shared)[1]


@partial(jit, static=1)
def _advance(
    problem: Problem, solution: Solution, economies: Array, keys: Array
) -> tuple[Array, Named]:
    """The points at the end, and the series of the common states, for each economy.

    Each has two `keys`: for its agents' own shocks, and for those that they share.
    """

    def run(given: tuple[Array, Array]) -> tuple[Array, Named]:
        at, key = given
        p = problem.unpack(at[0])[1]
        start = jax.vmap(problem.states_at, (0, None))(at[:, problem.n_parameters :], p)
        shape = _PERIODS + 1, problem.noise_size
        own = panels.normals(as_key(key[0]), (len(at), *shape))
        shared = panels.normals(as_key(key[1]), shape)
        agents = panels.Agents(p, start, panels.with_common_noise(problem, own, shared))
        series = panels.over_agents(problem, partial(panels.own_path, problem, solution), agents)[0]
        last = {name: series[name][:, -1] for name in start}
        ends = jax.vmap(lambda s: jnp.concatenate(problem.places(s, p)))(last)
        return ends, {name: series[name][0] for name in start if name in problem.common}

    return jax.lax.map(run, (economies, keys))


@partial(jit, static=1)
def _regression(problem: Problem, economies: Array, shared: Named) -> tuple[Array, Array]:
    """The forecast's terms and the aggregates' places, as [economy, period, ...]."""

    def each(point: Array, s: Named) -> tuple[Array, Array]:
        p = problem.unpack(point)[1]
        return _regressors(problem, s, p), _aggregate_places(problem, s, p)

    return jax.vmap(jax.vmap(each, (None, 0)))(economies[:, 0], shared)


class Economies:
    """Panels of agents that go on from one revision to the next.

    Args:
        shape: The numbers of economies, and of agents in each.
        alike: That many in a row have the same parameters and the same common shocks.
    """

    def __init__(
        self,
        problem: Problem,
        within: points.Within,
        rng: np.random.Generator,
        shape: tuple[int, int] = (_ECONOMIES, _AGENTS),
        alike: int = 1,
    ) -> None:
        self.problem, self.rng, size = problem, rng, problem.n_parameters
        self._leaders = np.arange(shape[0]) // alike * alike
        spread = points.uniform(problem, shape[0] * shape[1], rng, within).reshape(*shape, -1)
        spread[:, :, :size] = spread[self._leaders, :1, :size]
        flat = spread.reshape(-1, problem.point_size)
        self.first = points.newborn(problem, flat, rng).reshape(spread.shape)
        self.points = self.first.copy()

    def advance(self, solution: Solution) -> Named:
        """The common states' next periods, which start with the last period's."""
        own, common = (points.keys(len(self.points), self.rng) for _ in range(2))
        keys = np.stack([own, common[self._leaders]], 1)
        ends, shared = _advance(self.problem, solution, self.points, keys)
        self.points = np.array(ends)
        return shared

    def _observations(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Step 2. An economy whose aggregates leave their ranges starts again."""
        shared = self.advance(solution)
        terms, places = map(np.asarray, _regression(self.problem, self.first, shared))
        inside = (np.abs(places) <= 1).all(2)
        self.points[~inside[:, -1]] = self.first[~inside[:, -1]]
        used = inside[:, :-1] & np.isfinite(places[:, 1:]).all(2)
        return terms[:, :-1][used], places[:, 1:][used]

    def revised(self, solution: Solution, done: float) -> np.ndarray:
        """Steps 2 to 4, when this share of all revisions is done.

        The last ones simulate for longer and move less, which averages out the agents' luck.
        """
        late, old = np.interp(done, [0.5, 0.8], [0, 1]), np.array(coefficients(solution), float)
        rounds, damping = round(_MOST_ROUNDS**late), _DAMPING + late * (_LEAST_DAMPING - _DAMPING)
        found = [self._observations(solution) for _ in range(rounds)]
        X, y = map(np.vstack, zip(*found, strict=True))
        gram = X.T @ X + _RIDGE * max(len(X), 1) * np.eye(X.shape[1])
        return old + damping * np.linalg.solve(gram, X.T @ (y - X @ old))


def forecast_error(
    problem: Problem, solution: Solution, within: points.Within, rng: np.random.Generator
) -> float:
    """The mean gap between the aggregates and the path that the forecast alone gives them.

    It is Den Haan's (2010) test, on new and larger economies, in sds of the aggregate over time.
    No forecast could follow the agents' own luck, so an allowance for that is taken off. Economies
    that differ in nothing else show how large it is.
    """
    economies = Economies(problem, within, rng, (_TESTED_ECONOMIES, _TESTED_AGENTS), alike=2)
    rounds = [economies.advance(solution) for _ in range(_TESTED_ROUNDS)][_TESTED_ROUNDS // 5 :]
    shared = jax.tree.map(lambda *parts: np.concatenate([x[:, :-1] for x in parts], 1), *rounds)

    def believed(point: Array, series: Named) -> Named:
        p = problem.unpack(point)[1]
        return believed_path(problem, solution, series, p)

    paths = jit(jax.vmap(believed))(economies.first[:, 0], shared)
    errors = []
    for name, path in paths.items():
        actual = shared[name]
        luck = np.abs(actual[::2] - actual[1::2]).mean() / np.sqrt(2)
        gap = np.abs(path - actual).mean() - _LUCK * luck
        errors.append(gap / (actual.std(1).mean() + 1e-300))
    return float(np.nan_to_num(np.max(errors), nan=np.inf).clip(0))
