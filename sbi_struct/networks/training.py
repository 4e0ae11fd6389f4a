"""The one training loop: cosine decay, validation and early stopping."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array

from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import ModelError
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.threads import stop_if_abandoned

Loss = Callable[..., Array]  # loss(weights, context, *batch) is the mean over the batch's rows

_CHECKS = 40  # validations in a full run
_COOLING_CHECKS = 3
_MOST_VALIDATION_ROWS, _BLOCK = 10_000, 500  # a block stays in the cache
_LEARNING = 0.04  # a fall in minus the log likelihood, as the steps so far double


@dataclass(frozen=True)
class PartialLoss:
    """A loss with its first arguments. Equal ones share a program, so a refit compiles nothing."""

    function: Loss
    given: tuple[Hashable, ...]

    def __call__(self, *rest: Any) -> Array:
        return self.function(*self.given, *rest)


@dataclass(frozen=True)
class Schedule:
    """How long and how fast to train."""

    steps: int
    batch_size: int
    learning_rate: float
    weight_decay: float = 0.0
    patience: int = 8  # validations without a better loss before training winds down
    muon: bool = False  # orthogonalize the matrices' updates, in place of Adam's scaling
    stacked: bool = False  # every array has a leading axis of separate nets
    averaged: bool = False  # between checks, which lets the weights bear a high rate
    paced: bool = False  # the validation loss decides the length, which is `steps` or twice that

    @classmethod
    def usual(cls, n: int, batch_size: int | None = None, steps: int | None = None) -> "Schedule":
        """Muon on n rows, for eight passes or so unless the `steps` are given.

        Weight decay is a fixed prior, so it falls with n. Below a floor, nets would keep more of
        their random start.
        """
        batch = batch_size or (1024 if n >= 100_000 else 512)
        rate, decay = 3e-2 * (batch / 1024) ** 0.5, max(500 / n, 0.05)
        length = steps or int(np.clip(8.5 * n / batch, 1000, 7000))
        return cls(length, batch, rate, decay, muon=True, averaged=True, paced=not steps)

    @classmethod
    def for_few(cls, n: int, batch_size: int | None = None, steps: int | None = None) -> "Schedule":
        """Many small steps of Adam, for a posterior from so few rows that Muon would overfit."""
        length = steps or int(np.clip(n, 1000, 10_000))
        return cls(length, batch_size or 128, 1e-2, 2000 / n, patience=20)


def _stacked_matrices(weights: Any) -> Any:
    axes = optax.contrib.MuonDimensionNumbers(reduction_axis=1, output_axis=2)
    return jax.tree.map(lambda array: axes if array.ndim == 3 else None, weights)


def _optimizer(schedule: Schedule) -> optax.GradientTransformation:
    """Updates at a rate of 1, which the loop scales."""
    decay = schedule.weight_decay
    rule = (
        optax.contrib.muon(
            1.0,
            ns_steps=3 if schedule.averaged else 5,  # of Newton and Schulz, from a closer start
            preconditioning="schatten" if schedule.averaged else "frobenius",
            weight_decay=decay,
            adam_b2=0.99,
            consistent_rms=0.2,
            muon_weight_dimension_numbers=_stacked_matrices if schedule.stacked else None,
        )
        if schedule.muon
        else optax.adamw(1.0, b2=0.99, weight_decay=decay)
    )
    # Clipping would turn one infinite slope into NaN weights.
    finite = optax.stateless_with_tree_map(
        lambda slope, _: jnp.where(jnp.isfinite(slope), slope, 0)
    )
    return optax.chain(finite, optax.clip_by_global_norm(5.0), rule)


def _first_state(schedule: Schedule, weights: Any) -> Any:
    # A value net's structure holds its problem's scale, so each problem has a program of its own.
    return _initialize(schedule, jax.tree.structure(weights), weights)


@partial(jit, static=2)
def _initialize(schedule: Schedule, structure: Any, weights: Any) -> Any:
    return _optimizer(schedule).init(weights)


@partial(jit, static=2)
def _advance(
    loss: Loss,
    schedule: Schedule,
    weights: Any,
    state: Any,
    context: Any,
    data: tuple[Array, ...],
    held_out: tuple[Array, ...] | None,
    rows: Array,
    rates: Array,
) -> tuple[Any, Any, Array, Any, Any]:
    """Steps on these rows. Gives the weights and state, the losses, and what was validated."""

    def step(carry: tuple[Any, ...], plan: tuple[Array, Array]) -> tuple[tuple[Any, ...], Array]:
        (weights, state, total), (batch, rate) = carry, plan
        value, slope = jax.value_and_grad(loss)(weights, context, *(part[batch] for part in data))
        update, state = _optimizer(schedule).update(slope, state, weights)
        weights = jax.tree.map(lambda w, u: w + rate * u, weights, update)
        return (weights, state, total and jax.tree.map(jnp.add, total, (weights,))), value

    total = (jax.tree.map(jnp.zeros_like, weights),) if schedule.averaged else ()
    (weights, state, total), values = jax.lax.scan(step, (weights, state, total), (rows, rates))
    judged = jax.tree.map(lambda w: w / len(rates), *total) if total else weights
    checked = held_out and jax.lax.map(lambda block: loss(judged, context, *block), held_out)
    return weights, state, values, judged, checked


def _rates(schedule: Schedule) -> np.ndarray:
    """[check, step] of the learning rate: a short rise, then a cosine."""
    steps = _CHECKS * -(-schedule.steps // _CHECKS)
    done = np.arange(1, steps + 1) / steps
    rates = schedule.learning_rate * np.minimum(done * 50, 1) * (1 + np.cos(np.pi * done)) / 2
    return rates.astype(np.float32).reshape(_CHECKS, -1)


def _paced(plan: list[np.ndarray], losses: list[float]) -> list[np.ndarray]:
    """The rates that are left. A net that still gains quickly halfway takes twice the steps in all.

    None is cut short: the gain from 0.10 to 0.03 posterior sds is too small for validation to see.
    """
    if not len(losses) == len(plan) == _CHECKS // 2:
        return plan
    earlier, lately = (
        np.mean(losses[end - 2 : end]) for end in (len(losses) // 2 + 1, len(losses))
    )
    if earlier - lately < _LEARNING:
        return plan
    return list(np.repeat(plan, 3).reshape(-1, len(plan[0])))


def train_on_fresh_data(
    supply: Callable[[Any, float, int], tuple[Loss, Any, tuple[np.ndarray, ...]]],
    weights: Any,
    schedule: Schedule,
    *,
    label: str,
    progress: bool,
    revise: Callable[[Any, float], Any] = lambda weights, done: weights,
) -> Any:
    """The last weights, from training in rounds on data that is used once.

    `supply(weights, share of training done, steps)` gives a round's loss, context and data.
    Before that, `revise` may set weights that no gradient moves.
    """
    plan, state = _rates(schedule), _first_state(schedule, weights)
    with progress_bar(label, plan.size, progress) as bar:
        for check, rate in enumerate(plan):
            weights = revise(weights, check / len(plan))
            loss, context, data = supply(weights, check / len(plan), len(rate))
            rows = np.arange(len(data[0])).reshape(len(rate), -1)
            weights, state, values, *_ = _advance(
                loss, schedule, weights, state, context, data, None, rows, rate
            )
            # A step whose loss is NaN is skipped, which is harmless only while it is rare.
            if (failed := np.mean(~np.isfinite(values))) > 0.5:
                raise ModelError(
                    f"{label} diverged: the loss was NaN or infinite in {failed:.0%} of steps "
                    f"{check * len(rate) + 1:,} to {(check + 1) * len(rate):,}. Lower "
                    "learning_rate, and make every control feasible throughout its range."
                )
            bar.update(len(rate))
    return weights


def train(
    loss: Loss,
    weights: Any,
    context: Any,
    data: tuple[np.ndarray, ...],
    validation: float,
    schedule: Schedule,
    rng: np.random.Generator,
    *,
    label: str,
    progress: bool,
) -> tuple[Any, pd.DataFrame]:
    """The weights with the lowest validation loss, and the losses by step.

    When the validation loss stalls, training returns to the best weights and lowers the learning
    rate to zero over a few more checks. Stopping outright would keep the noise of a high rate.
    """
    order = rng.permutation(len(data[0]))
    split = int(np.clip(validation * len(order), 1, _MOST_VALIDATION_ROWS))
    blocks = max(split // _BLOCK, 1)
    split -= split % blocks
    held_out = jax.device_put(tuple(part[order[:split].reshape(blocks, -1)] for part in data))
    training = jax.device_put(tuple(part[order[split:]] for part in data))
    n, span = len(order) - split, -(-schedule.steps // _CHECKS)
    batch = min(schedule.batch_size, n)

    plan = list(_rates(schedule))
    state = _first_state(schedule, weights)
    queue = order[:0]
    history: list[list[float]] = []
    best, lowest, stalled, cooling = (weights, state), np.inf, 0, False

    with progress_bar(label, _CHECKS * span, progress) as bar:
        while plan:
            stop_if_abandoned()
            rate = plan.pop(0)
            while len(queue) < span * batch:
                queue = np.concatenate([queue, rng.permutation(n)])
            rows, queue = queue[: span * batch].reshape(span, batch), queue[span * batch :]
            weights, state, values, judged, checked = _advance(
                loss, schedule, weights, state, context, training, held_out, rows, rate
            )
            losses = (float(np.mean(np.asarray(part))) for part in (values, checked))
            history.append([span * (len(history) + 1), *losses])
            stalled += 1
            if history[-1][2] < lowest:
                best, lowest, stalled = (judged, state), history[-1][2], 0
            if stalled >= schedule.patience and not cooling and len(plan) > _COOLING_CHECKS:
                (weights, state), cooling = best, True
                fall = np.linspace(1, 0, _COOLING_CHECKS * span, dtype=np.float32) ** 2
                plan = list((rate[-1] * fall).reshape(_COOLING_CHECKS, span))
            elif schedule.paced:
                plan = _paced(plan, [checked for *_, checked in history])
            bar.total = span * (len(history) + len(plan))
            bar.update(span)

    if not np.isfinite(lowest):
        raise ModelError(
            f"{label} diverged: the validation loss was never finite. Lower learning_rate, and "
            "check the model for values that are NaN or extreme."
        )
    return best[0], pd.DataFrame(history, columns=["step", "training", "validation"])
