"""Posterior draws for many datasets at once: tempered SMC, and then Markov chains.

Both work on the standard-normal coordinates z, where the prior is N(0, I).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import jit, simulator_jit
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import as_key, key_data
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.mcmc import Moves, run_chains
from sbi_struct.numerics.smc import Tempered, log_prior, temper
from sbi_struct.numerics.spacing import far_apart
from sbi_struct.results.answer import Answer
from sbi_struct.results.convergence import unmixed
from sbi_struct.simulation.batching import map_batches

_BURN_IN = 50  # draws; short, because the chains start from tempered particles
_BATCH = 16
_RETRY_R_HAT, _RETRY_FACTOR = 1.02, 5

# log_likelihood(context, target, z): all datasets share the context and differ in the target.
LogLikelihood = Callable[[Any, Any, Array], Array]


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

        def temper_one(context: Any, target: Any, key: Array, *start: Any) -> Tempered:
            return temper(as_key(key), partial(guarded, context, target), *start)

        def run_one(
            context: Any, target: Any, key: Array, start: Array, moves: Moves
        ) -> tuple[Array, ...]:
            def log_density(z: Array) -> Array:
                return log_prior(z) + guarded(context, target, z)

            return run_chains(as_key(key), log_density, start, moves, self._leg)

        self._space, self._chains, self._draws, self._costly = space, chains, draws, costly
        self._workers = workers
        self._leg = _BURN_IN if costly else _BURN_IN + draws
        compiled = simulator_jit if costly else jit
        self._temper = compiled(jax.vmap(temper_one, (None, 0, 0, 0, None)))
        self._run = compiled(jax.vmap(run_one, (None, 0, 0, 0, 0)))

    def batch_size(self, n: int) -> int:
        return 1 if self._costly or n == 1 else _BATCH

    def temper(
        self,
        context: Any,
        targets: Any,
        seeds: Sequence[int],
        near: Any = None,
        progress: bool = False,
    ) -> Tempered:
        """Carry particles to each posterior, from the prior or from others `near` it."""
        power = 0.0 if near is None else 1.0
        if near is None:
            particles = self._space.reference[: max(256, 64 * self._space.dimension)]
            near = np.broadcast_to(particles, (len(seeds), *particles.shape))
        keys = np.stack([key_data(seed, "tune", int(power)) for seed in seeds])
        return map_batches(
            lambda *batch: self._temper(context, *batch, power),
            (targets, keys, near),
            self.batch_size(len(seeds)),
            label="Tuning",
            progress=progress and self._costly,
        )

    def sample(
        self,
        context: Any,
        targets: Any,
        seeds: Sequence[int],
        tempered: Tempered,
        progress: bool = False,
    ) -> list[Answer]:
        """Run chains from the particles. Any that mix poorly are run again, once, for longer."""
        batch = self.batch_size(len(seeds))
        answers = self._sample(context, targets, seeds, tempered, batch, progress)
        poor = [i for i, one in enumerate(answers) if one.markov and unmixed(one.z, _RETRY_R_HAT)]
        if poor and not self._costly:
            targets, tempered = jax.tree.map(
                lambda array: np.asarray(array)[poor], (targets, tempered)
            )
            thinning = tempered.moves.thinning
            longer = np.minimum(_RETRY_FACTOR * thinning, 8 * self._space.dimension)
            tempered = _thinned(tempered, np.maximum(longer, thinning))
            again = self._sample(context, targets, [seeds[i] for i in poor], tempered, batch)
            for i, answer in zip(poor, again, strict=True):
                answers[i] = answer
        return answers

    def _sample(
        self,
        context: Any,
        targets: Any,
        seeds: Sequence[int],
        tempered: Tempered,
        batch: int,
        progress: bool = False,
    ) -> list[Answer]:
        if self._costly:  # thinning saves memory, not simulations
            tempered = _thinned(tempered, (tempered.moves.thinning + 1) // 2)
        # A batch runs as long as its most thinned member, so like is put with like.
        order = np.argsort(tempered.moves.thinning, kind="stable")
        targets, tempered = jax.tree.map(
            lambda array: np.asarray(array)[order], (targets, tempered)
        )
        positions = np.stack(
            [_spread_out(particles, self._chains) for particles in tempered.particles]
        )
        # Costly chains run apart, so that each can have a core to itself.
        groups = self._chains if self._costly else 1
        positions = positions.reshape(len(order) * groups, -1, positions.shape[-1])
        shared = jax.tree.map(lambda array: np.repeat(array, groups, axis=0), (targets, tempered))
        count, legs = -(-(_BURN_IN + self._draws) // self._leg), []
        with progress_bar("Sampling", count * self._leg, progress and self._costly) as bar:
            for leg in range(count):
                keys = [key_data(seeds[i], "sample", leg, j) for i in order for j in range(groups)]
                inputs = (shared[0], np.stack(keys), positions, shared[1].moves)
                legs.append(
                    map_batches(partial(self._run, context), inputs, batch, workers=self._workers)
                )
                positions = legs[-1][0][:, :, -1]
                bar.update(self._leg)
        whole = (
            np.concatenate(parts, 2)[:, :, -self._draws :] for parts in zip(*legs, strict=True)
        )
        z, density, acceptance = (
            part.reshape(len(order), self._chains, *part.shape[2:]) for part in whole
        )
        return [
            self._answer(z[i], density[i], acceptance[i], tempered.found[i])
            for i in np.argsort(order)
        ]

    def _answer(
        self, z: np.ndarray, density: np.ndarray, acceptance: np.ndarray, found: bool
    ) -> Answer:
        if not found or not np.isfinite(density).all():
            message = (
                "The sampler found no posterior, so there is no estimate: the criterion is not "
                "finite, or too steep, wherever it looked. Check the data against the model."
            )
            return Answer.none(self._space, message)
        stats = {"lp": density, "acceptance_rate": acceptance}
        return Answer.from_z(self._space, z, sample_stats=stats, markov=True)


def _thinned(tempered: Tempered, thinning: np.ndarray) -> Tempered:
    return tempered._replace(moves=tempered.moves._replace(thinning=thinning))


def _spread_out(particles: np.ndarray, count: int) -> np.ndarray:
    """Starting points far from each other, so that R-hat can see separate modes."""
    pool = particles[:: max(len(particles) // (8 * count), 1)]
    return pool[far_apart(pool, count)]
