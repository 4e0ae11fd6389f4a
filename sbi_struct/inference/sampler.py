"""The one MCMC driver: self-tuned BlackJAX chains on the scores, for many datasets at once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.random_walk import RWState
from jax import Array

from sbi_struct.core.compilation import jit, simulator_jit
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import as_key, key_data
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.metropolis import move
from sbi_struct.numerics.smc import Tuned, log_prior, tune
from sbi_struct.numerics.spacing import far_apart
from sbi_struct.results.answer import Answer
from sbi_struct.results.convergence import unmixed
from sbi_struct.simulation.batching import map_batches

_BURN_IN = 50  # draws; short, because the chains start from tuned particles
_BATCH = 16
_RETRY_R_HAT, _RETRY_FACTOR = 1.02, 5
_GOLDEN = (5**0.5 - 1) / 2

# log_likelihood(context, target, score): all datasets share the context and differ in the target.
LogLikelihood = Callable[[Any, Any, Array], Array]


class Sampler:
    """Compiled once for a likelihood. A `costly` one runs a dataset at a time, in short legs."""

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

        def tune_one(
            context: Any, target: Any, key: Array, particles: Array, power: float
        ) -> Tuned:
            return tune(as_key(key), partial(guarded, context, target), particles, power)

        def run_one(context: Any, target: Any, *rest: Any) -> tuple[Array, ...]:
            return _run(partial(guarded, context, target), self._leg, *rest)

        self.space, self._chains, self._draws, self._costly = space, chains, draws, costly
        self._workers = workers
        self._leg = _BURN_IN if costly else _BURN_IN + draws
        compiled = simulator_jit if costly else jit
        self._tune = compiled(jax.vmap(tune_one, (None, 0, 0, 0, None)))
        self._run = compiled(jax.vmap(run_one, (None, 0, 0, 0, 0)))

    def batch_size(self, n: int) -> int:
        return 1 if self._costly or n == 1 else _BATCH

    def tune(
        self,
        context: Any,
        targets: Any,
        seeds: Sequence[int],
        near: Any = None,
        progress: bool = False,
    ) -> Tuned:
        """Tune from the prior, or from particles `near` each posterior."""
        power = 0.0 if near is None else 1.0
        if near is None:
            particles = self.space.reference[: max(256, 64 * self.space.dimension)]
            near = np.broadcast_to(particles, (len(seeds), *particles.shape))
        keys = np.stack([key_data(seed, "tune", int(power)) for seed in seeds])
        return map_batches(
            lambda *batch: self._tune(context, *batch, power),
            (targets, keys, near),
            self.batch_size(len(seeds)),
            label="Tuning",
            progress=progress and self._costly,
        )

    def sample(
        self, context: Any, targets: Any, seeds: Sequence[int], tuned: Tuned, progress: bool = False
    ) -> list[Answer]:
        """Chains that come out poorly mixed are run again, once, several times as long."""
        batch = self.batch_size(len(seeds))
        answers = self._sample(context, targets, seeds, tuned, batch, progress)
        poor = [i for i, one in enumerate(answers) if one.markov and unmixed(one.z, _RETRY_R_HAT)]
        if poor and not self._costly:
            targets, tuned = jax.tree.map(lambda array: np.asarray(array)[poor], (targets, tuned))
            thinning = np.minimum(_RETRY_FACTOR * tuned.thinning, 8 * self.space.dimension)
            longer = tuned._replace(thinning=np.maximum(thinning, tuned.thinning))
            again = self._sample(context, targets, [seeds[i] for i in poor], longer, batch)
            for i, answer in zip(poor, again, strict=True):
                answers[i] = answer
        return answers

    def _sample(
        self,
        context: Any,
        targets: Any,
        seeds: Sequence[int],
        tuned: Tuned,
        batch: int,
        progress: bool = False,
    ) -> list[Answer]:
        if self._costly:  # thinning saves memory, not simulations
            tuned = tuned._replace(thinning=(tuned.thinning + 1) // 2)
        # A batch runs as long as its most thinned member, so like is put with like.
        order = np.argsort(tuned.thinning, kind="stable")
        targets, tuned = jax.tree.map(lambda array: np.asarray(array)[order], (targets, tuned))
        positions = np.stack(
            [_spread_out(particles, self._chains) for particles in tuned.particles]
        )
        # Costly chains run apart, so that each can have a core to itself.
        groups = self._chains if self._costly else 1
        positions = positions.reshape(len(order) * groups, -1, positions.shape[-1])
        shared = jax.tree.map(lambda array: np.repeat(array, groups, axis=0), (targets, tuned))
        count, legs = -(-(_BURN_IN + self._draws) // self._leg), []
        with progress_bar("Sampling", count * self._leg, progress and self._costly) as bar:
            for leg in range(count):
                keys = [key_data(seeds[i], "sample", leg, j) for i in order for j in range(groups)]
                inputs = (shared[0], np.stack(keys), positions, shared[1])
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
            self.answer(z[i], density[i], acceptance[i], tuned.found[i]) for i in np.argsort(order)
        ]

    def answer(
        self, z: np.ndarray, density: np.ndarray, acceptance: np.ndarray, found: bool
    ) -> Answer:
        if not found or not np.isfinite(density).all():
            message = (
                "The sampler found no posterior, so there is no estimate: the criterion is not "
                "finite, or too steep, wherever it looked. Check the data against the model."
            )
            return Answer.none(self.space, message)
        stats = {"lp": density, "acceptance_rate": acceptance}
        return Answer.from_z(self.space, z, sample_stats=stats, markov=True)


def _spread_out(particles: np.ndarray, count: int) -> np.ndarray:
    """Starting points far from each other, so that R-hat can see separate modes."""
    pool = particles[:: max(len(particles) // (8 * count), 1)]
    return pool[far_apart(pool, count)]


def _run(
    log_likelihood: Callable[[Array], Array], length: int, key: Array, start: Array, tuned: Tuned
) -> tuple[Array, ...]:
    """Positions, log densities and acceptance rates, each as [chain, draw, ...]."""

    def log_density(z: Array) -> Array:
        return log_prior(z) + log_likelihood(z)

    def draw(states: RWState, index: Array) -> tuple[RWState, tuple[Array, ...]]:
        def step(i: Array, carry: tuple[RWState, Array]) -> tuple[RWState, Array]:
            count = index * tuned.thinning + i
            independent = count * _GOLDEN % 1 < tuned.independent_share  # an even mix
            step_key = jax.random.fold_in(as_key(key), count)
            moved, accepted = move(step_key, carry[0], log_density, tuned.proposal, independent)
            return moved, carry[1] + accepted / tuned.thinning

        states, rate = jax.lax.fori_loop(0, tuned.thinning, step, (states, jnp.zeros(len(start))))
        return states, (states.position, states.logdensity, rate)

    first = RWState(start, jax.vmap(log_density)(start))
    history = jax.lax.scan(draw, first, jnp.arange(length))[1]
    return tuple(jnp.swapaxes(part, 0, 1) for part in history)
