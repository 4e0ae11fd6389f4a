"""Tempered sequential Monte Carlo, which finds a posterior and the moves that suit it.

Particles follow the targets N(0, I) x likelihood^λ as the power λ rises to 1. Each stage reweights
them to the next power, resamples them, and moves them by Metropolis-Hastings. Particles find narrow
and multiple modes that a few chains would miss, and they measure the posterior's shape in a few
wide steps, which vectorise well.

The resampling and the moves are BlackJAX's. Its own `adaptive_tempered_smc` ends in NaN when most
particles start where the likelihood is zero, as they do where most simulations fail. It also
evaluates the likelihood three times a stage besides the moves, whose own values are enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.random_walk import RWState
from blackjax.smc.resampling import systematic
from jax import Array

from sbi_struct.numerics.mcmc import Moves, accept, fit_proposal, propose

_KEPT_SHARE = 0.3  # of the particles, in effect, at each rise in temperature
_ACCEPTANCE = 0.3
_MOST_STAGES = 80
_SETTLING_STAGES = 2
_INDEPENDENT_SHARES = 0.25, 0.8  # the least and the most, of a chain's proposals
_MOST_THINNING = 5  # for each parameter


class Tempered(NamedTuple):
    """JAX arrays inside compiled code, and NumPy arrays with a row for each dataset outside."""

    particles: Any  # roughly a sample of the posterior
    moves: Moves  # for chains that go on from them
    found: Any  # whether the particles reached the posterior


class _Stage(NamedTuple):
    number: Array
    power: Array  # of the likelihood
    settled: Array  # stages made at full power
    particles: Array
    fit: Array  # their log likelihoods
    step: Array
    jumps: Array  # mean squared move, [random walk or independent, coordinate]
    alive: Array


def log_prior(z: Array) -> Array:
    return -0.5 * jnp.sum(z**2, -1)


def temper(
    key: Array, log_likelihood: Callable[[Array], Array], particles: Array, power: float
) -> Tempered:
    """Raise the likelihood's power to 1, from `particles` that follow the given power."""
    count, size = particles.shape
    moves = 2 * (2 + size // 4)

    def advance(stage: _Stage) -> _Stage:
        keys = jax.random.split(jax.random.fold_in(key, stage.number), moves + 1)
        alive = jnp.isfinite(stage.fit)
        gaps = jnp.where(alive, stage.fit - stage.fit.max(), 0.0)
        power = _next_power(gaps, alive, stage.power)
        weights = alive * jnp.exp((power - stage.power) * gaps)
        chosen = systematic(keys[moves], weights / weights.sum(), count)
        start, fit = stage.particles[chosen], stage.fit[chosen]
        proposal = fit_proposal(start, stage.step)

        def sweep(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            states, fit, step, jumps = carry
            to = propose(keys[i], states.position, proposal._replace(step=step), i % 2 == 1)
            there = jax.vmap(log_likelihood)(to.positions)
            moved, info = accept(states, to, log_prior(to.positions) + power * there)
            jump = jnp.mean((moved.position - states.position) ** 2, 0) / (moves // 2)
            step *= jnp.where(i % 2, 1, jnp.exp(2 * (info.acceptance_rate.mean() - _ACCEPTANCE)))
            return moved, jnp.where(info.is_accepted, there, fit), step, jumps.at[i % 2].add(jump)

        first = RWState(start, log_prior(start) + power * fit), fit, stage.step, no_jumps
        states, fit, step, jumps = jax.lax.fori_loop(0, moves, sweep, first)
        settled = stage.settled + (power == 1)
        return _Stage(
            stage.number + 1, power, settled, states.position, fit, step, jumps, alive.any()
        )

    def unfinished(stage: _Stage) -> Array:
        return stage.alive & (stage.settled < _SETTLING_STAGES) & (stage.number < _MOST_STAGES)

    no_jumps, zero, step = jnp.zeros((2, size)), jnp.int32(0), jnp.float64(2.38 / size**0.5)
    fit = jax.vmap(log_likelihood)(particles)
    start = _Stage(zero, jnp.float64(power), zero, particles, fit, step, no_jumps, jnp.bool(True))
    last = jax.lax.while_loop(unfinished, advance, start)

    return Tempered(last.particles, _best_moves(last), last.alive & (last.power == 1))


def _best_moves(last: _Stage) -> Moves:
    """Use each kind of proposal as much as it moved the particles, and thin by how far they did."""
    # One minus the lag-1 autocorrelation that each kind gives the slowest parameter.
    walking, jumping = jnp.min(last.jumps / (2 * last.particles.var(0) + 1e-300), 1)
    share = jnp.clip(jumping / (walking + jumping + 1e-12), *_INDEPENDENT_SHARES)
    speed = jnp.nan_to_num(share * jumping + (1 - share) * walking)
    thinning = jnp.clip(jnp.ceil(0.5 / speed), 1, _MOST_THINNING * last.particles.shape[1])
    return Moves(fit_proposal(last.particles, last.step), share, thinning.astype(jnp.int32))


def _next_power(gaps: Array, alive: Array, power: Array) -> Array:
    """The highest power, on a halving grid, whose weights keep enough particles in play."""
    typical = -jnp.sum(gaps) / alive.sum()
    rises = jnp.minimum(2.0 ** jnp.arange(-2, 14) / jnp.maximum(typical, 1e-9), 1 - power)
    weights = alive * jnp.exp(rises[:, None] * gaps)
    enough = weights.sum(1) ** 2 >= _KEPT_SHARE * alive.sum() * (weights**2).sum(1)
    rise = jnp.max(jnp.where(enough, rises, rises[0]))
    return jnp.where(rise >= 1 - power, 1.0, power + rise)
