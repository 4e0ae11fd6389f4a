"""Metropolis-Hastings chains, on BlackJAX's kernel, that mix two kinds of proposal.

A random walk explores any shape. An independent Student t, fitted to the target, crosses it in one
step and can jump between modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.random_walk import RWInfo, RWState, build_rmh
from jax import Array

from sbi_struct.core.seeds import as_key
from sbi_struct.numerics.linear_algebra import one_at_a_time

_DEGREES = 6  # of the Student t proposal; even, so that its chi-square is a sum of exponentials
_ACCEPTANCE = 0.3  # at which the random walk's size is aimed
_INDEPENDENT_SHARES = 0.25, 0.8  # the least and the most, of a chain's proposals
_MOST_THINNING = 5  # for each parameter
_GOLDEN = (5**0.5 - 1) / 2
_kernel = build_rmh()


class Proposal(NamedTuple):
    """A random walk and an independent Student t, both shaped like the posterior."""

    mean: Array
    root: Array  # the Cholesky factor of the covariance
    whitener: Array
    step: Array  # the random walk's size, relative to the root


class Moves(NamedTuple):
    """How a chain moves between one draw and the next."""

    proposal: Proposal
    independent_share: Array
    thinning: Any  # steps for each draw


class Candidates(NamedTuple):
    """Where each chain may move, and how that was proposed."""

    positions: Array
    keys: Array  # for the decision
    proposal: Proposal
    independent: Array


def fit_proposal(particles: Array, step: Array) -> Proposal:
    """The proposals that have the mean and covariance of these particles."""
    size = particles.shape[1]
    covariance = jnp.cov(particles.T).reshape(size, size)
    ridge = (1e-9 * jnp.trace(covariance) + 1e-20) * jnp.eye(size)
    root, whitener = _factors(covariance + ridge)
    return Proposal(particles.mean(0), root, whitener, step)


@one_at_a_time
def _factors(covariance: Array) -> tuple[Array, Array]:
    root = jnp.linalg.cholesky(covariance)
    return root, jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)


def propose(key: Array, positions: Array, proposal: Proposal, independent: Array) -> Candidates:
    """A candidate for every chain, from the Student t if `independent` and otherwise a walk."""
    chains, size = positions.shape
    bits = jax.random.bits(key, (chains, 2 + size + _DEGREES // 2), jnp.uint32)
    uniform = (bits[:, 2:] + 0.5) / 2.0**32
    normal = jnp.sqrt(2) * jax.lax.erf_inv(2 * uniform[:, :size] - 1)
    noise = jnp.sum(proposal.root * normal[:, None, :], -1)
    chi_square = -2 * jnp.log(uniform[:, size:].prod(1, keepdims=True))
    candidates = jnp.where(
        independent,
        proposal.mean + noise * jnp.sqrt(_DEGREES / chi_square),
        positions + proposal.step * noise,
    )
    return Candidates(candidates, bits[:, :2], proposal, independent)


def accept(states: RWState, candidates: Candidates, log_densities: Array) -> tuple[RWState, RWInfo]:
    """One BlackJAX step of every chain, given the target's log density at its candidate."""
    (positions, keys, proposal, independent), size = candidates, states.position.shape[1]

    def log_proposal(_: RWState, to: RWState) -> Array:
        distance = jnp.sum(jnp.sum(proposal.whitener * (to.position - proposal.mean), -1) ** 2)
        return jnp.where(independent, -(_DEGREES + size) / 2 * jnp.log1p(distance / _DEGREES), 0)

    def one(words: Array, state: RWState, candidate: Array, value: Array) -> tuple[RWState, RWInfo]:
        return _kernel(as_key(words), state, lambda _: value, lambda *_: candidate, log_proposal)

    return jax.vmap(one)(keys, states, positions, log_densities)


def log_prior(z: Array) -> Array:
    return -0.5 * jnp.sum(z**2, -1)


def move_particles(
    key: Array,
    log_likelihood: Callable[[Array], Array],
    power: Array,
    particles: Array,
    fit: Array,
    step: Array,
) -> tuple[Array, Array, Moves]:
    """A few steps of every particle toward N(0, I) x likelihood^power, with both proposals in turn.

    Returns the particles, their log likelihoods `fit`, and the moves that suit chains from them.
    """
    size, proposal = particles.shape[1], fit_proposal(particles, step)
    sweeps = 2 + size // 4  # of each kind

    def sweep(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (states, fit, step, jumps), own_key = carry, jax.random.fold_in(key, i)
        to = propose(own_key, states.position, proposal._replace(step=step), i % 2 == 1)
        there = jax.vmap(log_likelihood)(to.positions)
        moved, info = accept(states, to, log_prior(to.positions) + power * there)
        jump = jnp.mean((moved.position - states.position) ** 2, 0) / sweeps
        step *= jnp.where(i % 2, 1, jnp.exp(2 * (info.acceptance_rate.mean() - _ACCEPTANCE)))
        return moved, jnp.where(info.is_accepted, there, fit), step, jumps.at[i % 2].add(jump)

    first = RWState(particles, log_prior(particles) + power * fit), fit, step, jnp.zeros((2, size))
    states, fit, step, jumps = jax.lax.fori_loop(0, 2 * sweeps, sweep, first)
    return states.position, fit, _best_moves(states.position, step, jumps)


def _best_moves(particles: Array, step: Array, jumps: Array) -> Moves:
    """Use each kind of proposal as much as it moved the particles, and thin by how far they did."""
    # One minus the lag-1 autocorrelation that each kind gives the slowest parameter.
    walking, jumping = jnp.min(jumps / (2 * particles.var(0) + 1e-300), 1)
    share = jnp.clip(jumping / (walking + jumping + 1e-12), *_INDEPENDENT_SHARES)
    speed = jnp.nan_to_num(share * jumping + (1 - share) * walking)
    thinning = jnp.clip(jnp.ceil(0.5 / speed), 1, _MOST_THINNING * particles.shape[1])
    return Moves(fit_proposal(particles, step), share, thinning.astype(jnp.int32))


def run_chains(
    key: Array, log_density: Callable[[Array], Array], start: Array, moves: Moves, draws: int
) -> tuple[Array, ...]:
    """Run a chain from each row of `start`.

    Returns the positions, log densities and acceptance rates, each as [chain, draw, ...].
    """

    def draw(states: RWState, index: Array) -> tuple[RWState, tuple[Array, ...]]:
        def step(i: Array, carry: tuple[RWState, Array]) -> tuple[RWState, Array]:
            count = index * moves.thinning + i
            independent = count * _GOLDEN % 1 < moves.independent_share  # an even mix
            step_key = jax.random.fold_in(key, count)
            candidates = propose(step_key, carry[0].position, moves.proposal, independent)
            moved, info = accept(carry[0], candidates, jax.vmap(log_density)(candidates.positions))
            return moved, carry[1] + info.acceptance_rate / moves.thinning

        states, rate = jax.lax.fori_loop(0, moves.thinning, step, (states, jnp.zeros(len(start))))
        return states, (states.position, states.logdensity, rate)

    first = RWState(start, jax.vmap(log_density)(start))
    history = jax.lax.scan(draw, first, jnp.arange(draws))[1]
    return tuple(jnp.swapaxes(part, 0, 1) for part in history)
