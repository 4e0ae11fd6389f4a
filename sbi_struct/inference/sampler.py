"""Posterior draws for many datasets at once: tempered SMC, and then Markov chains.

Both work on the standard-normal coordinates z, where the prior is N(0, I).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import jit, simulator_jit
from sbi_struct.core.devices import widened
from sbi_struct.core.errors import Notice
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import as_key, generator, key_data
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.mcmc import Moves, Proposal, log_prior, move_particles, run_chains
from sbi_struct.numerics.smc import temper
from sbi_struct.numerics.spacing import far_apart
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches

_BURN_IN = 50  # draws; short, because the chains start from tempered particles
_BATCH = 16
_KEPT_SHARE, _MOST_STAGES, _SETTLING_STAGES = 0.3, 80, 2

# log_likelihood(context, target, z): all datasets share the context and differ in the target.
LogLikelihood = Callable[[Any, Any, Array], Array]


class Job(NamedTuple):
    """Datasets whose posteriors are wanted."""

    context: Any
    targets: Any  # arrays with a row for each dataset
    seeds: Sequence[int]
    progress: bool = False


class Tempered(NamedTuple):
    """Arrays with a row for each dataset."""

    particles: np.ndarray  # roughly a sample of the posterior
    moves: Moves  # for chains that go on from them
    found: np.ndarray  # whether the particles reached the posterior


class _Population:
    """A run of particles for each dataset, on the path N(0, I) x likelihood^λ.

    Args:
        step: Moves some datasets' particles, given their rows and what `move_particles` takes.
    """

    def __init__(
        self, particles: np.ndarray, fit: np.ndarray, power: float, step: Callable[..., Any]
    ) -> None:
        (n, _, size), self._step = particles.shape, step
        self.particles, self._fit, self._powers = particles.copy(), fit, np.full(n, power)
        root, first_step = np.tile(np.eye(size), (n, 1, 1)), np.full(n, 2.38 / size**0.5)
        proposal = Proposal(np.zeros((n, size)), root, root.copy(), first_step)  # type: ignore[arg-type]
        self.moves = Moves(proposal, np.zeros(n), np.ones(n, np.int32))  # type: ignore[arg-type]

    def log_weights(self, powers: np.ndarray) -> np.ndarray:
        return (powers - self._powers)[:, None] * self._fit

    def move(self, runs: np.ndarray, powers: np.ndarray, chosen: np.ndarray) -> bool:
        kept = runs[:, None], chosen
        given = powers, self.particles[kept], self._fit[kept], self.moves.proposal.step[runs]
        found = powers, *self._step(runs, *given)
        whole = self._powers, self.particles, self._fit, self.moves
        for array, part in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
            array[runs] = part
        return True


class Sampler:
    """The sampler for one likelihood, compiled once for all datasets.

    A `costly` likelihood runs the simulator. Its datasets go one at a time, in short legs.
    """

    def __init__(
        self,
        space: ParameterSpace,
        log_likelihood: LogLikelihood,
        chains: int,
        draws: int,
        costly: bool = False,
        workers: int | None = None,
    ) -> None:
        def guarded(context: Any, target: Any, z: Array) -> Array:
            value = log_likelihood(context, target, z)
            return jnp.where(space.admits(z) & jnp.isfinite(value), value, -jnp.inf)

        def move_one(context: Any, target: Any, key: Array, *state: Array) -> Any:
            return move_particles(as_key(key), partial(guarded, context, target), *state)

        def run_one(context: Any, target: Any, key: Array, start: Array, moves: Moves) -> Any:
            def log_density(z: Array) -> Array:
                return log_prior(z) + guarded(context, target, z)

            return run_chains(as_key(key), log_density, start, moves, self._leg)

        self._space, self._chains, self._draws, self._costly = space, chains, draws, costly
        self._workers = workers
        self._leg = _BURN_IN if costly else _BURN_IN + draws
        compiled = simulator_jit if costly else jit
        self._fits = compiled(jax.vmap(jax.vmap(guarded, (None, None, 0)), (None, 0, 0)))
        self._move = compiled(jax.vmap(move_one, (None, *[0] * 6)))
        self._run = compiled(jax.vmap(run_one, (None, 0, 0, 0, 0)))

    def batch_size(self, n: int) -> int:
        return 1 if self._costly or n == 1 else widened(_BATCH)

    def temper(self, job: Job, near: np.ndarray | None = None) -> Tempered:
        """Carry particles to each posterior, from the prior or from others `near` it."""
        power, n = 0.0 if near is None else 1.0, len(job.seeds)
        if near is None:
            particles = self._space.reference[: max(256, 64 * self._space.dimension)]
            near = np.broadcast_to(particles, (n, *particles.shape))
        rngs = [generator(seed, "tune", int(power)) for seed in job.seeds]
        targets, size = jax.tree.map(np.asarray, job.targets), self.batch_size(n)
        shown: Any = {"label": "Tuning", "progress": job.progress and self._costly}

        def step(rows: np.ndarray, *state: np.ndarray) -> Any:
            keys = np.stack([rngs[row].integers(2**32, size=2, dtype=np.uint32) for row in rows])
            own = jax.tree.map(lambda array: array[rows], targets)
            return map_batches(partial(self._move, job.context), (own, keys, *state), size, **shown)

        fit = map_batches(partial(self._fits, job.context), (targets, near), size)
        population = _Population(near, fit, power, step)
        powers = temper(population, rngs, _KEPT_SHARE, _MOST_STAGES, power, _SETTLING_STAGES)
        return Tempered(population.particles, population.moves, powers == 1)

    def sample(self, job: Job, tempered: Tempered) -> list[Answer]:
        """Run chains from the particles."""
        thinning = tempered.moves.thinning
        if self._costly:  # thinning saves memory, not simulations
            thinning = (thinning + 1) // 2
        # A batch runs as long as its most thinned member, so like is put with like.
        rows = np.argsort(thinning, kind="stable")
        starts = np.stack([_spread_out(tempered.particles[row], self._chains) for row in rows])
        # Costly chains run apart, so that each can have a core to itself.
        groups, size = self._chains if self._costly else 1, self.batch_size(len(job.seeds))
        starts = starts.reshape(len(rows) * groups, -1, starts.shape[-1])
        whole = job.targets, tempered.moves._replace(thinning=thinning)
        targets, moves = jax.tree.map(lambda array: np.asarray(array)[rows.repeat(groups)], whole)
        run = partial(map_batches, partial(self._run, job.context), workers=self._workers)
        count, legs = -(-(_BURN_IN + self._draws) // self._leg), []
        with progress_bar("Sampling", count * self._leg, job.progress and self._costly) as bar:
            for leg in range(count):
                streams = [
                    (job.seeds[row], "sample", leg, j) for row in rows for j in range(groups)
                ]
                keys = np.stack([key_data(*stream) for stream in streams])
                legs.append(run((targets, keys, starts, moves), size))
                starts = legs[-1][0][:, :, -1]
                bar.update(self._leg)
        kept = (np.concatenate(parts, 2)[:, :, -self._draws :] for parts in zip(*legs, strict=True))
        chains = (part.reshape(len(rows), self._chains, *part.shape[2:]) for part in kept)
        found = list(map(self._answer, *chains, tempered.found[rows]))
        return [found[place] for place in rows.argsort()]

    def _answer(
        self, z: np.ndarray, density: np.ndarray, acceptance: np.ndarray, found: bool
    ) -> Answer:
        if not found or not np.isfinite(density).all():
            message = (
                "The sampler found no posterior, so there is no estimate: the criterion is not "
                "finite, or too steep, wherever it looked. Check the data against the model."
            )
            return Answer.none(self._space, Notice("no-estimate", message))
        stats = {"lp": density, "acceptance_rate": acceptance}
        return Answer.from_z(self._space, z, sample_stats=stats, markov=True)


def _spread_out(particles: np.ndarray, count: int) -> np.ndarray:
    """Starting points far from each other, so that R-hat can see separate modes."""
    pool = particles[:: max(len(particles) // (8 * count), 1)]
    return pool[far_apart(pool, count)]
