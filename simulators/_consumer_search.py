"""Weitzman's sequential search, as in Wei and Jiang (2024), section 4."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from jax.scipy.stats import norm

import sbi_struct as ss
from simulators._search_data import Lists, read_lists, read_outcomes, synthetic

Named = dict[str, Array]

MOMENTS = (16, 32, 40, 46, 60, 81)


def consumer_search(
    data: pd.DataFrame | None = None,
    *,
    attributes: Sequence[str] | None = None,
    moments: int = 46,
    prior: Mapping[str, dist.Distribution] | None = None,
    consumers: int | None = None,
    options: int | None = None,
    seed: int = 0,
) -> ss.Model:
    """Consumers who search a ranked list in turn, and buy at most once (Wei and Jiang 2024).

    Utility is attributes @ beta + e, against eta + e for no purchase. The first search is free,
    and each further one costs exp(delta0 + delta1 log rank).

    `simulate` returns `searched` and `bought` as [consumer, option], with consumers sorted and
    options in rank order. `infer` takes that, or a long DataFrame in any order.

    Args:
        data: A row for each option shown, with the columns `consumer`, `rank` (from 1) and the
            attributes. For `infer` it also needs `searched` and `bought`.
        attributes: The columns that `beta` multiplies, in its order; by default all the others.
        moments: One of the paper's sets, named by its size with six attributes.
        prior: Replacements for the paper's priors, which suit attributes of about unit spread.
        consumers, options, seed: Without `data`, the paper's hotels; by default 1,000 lists of 30.
    """
    if moments not in MOMENTS:
        raise ValueError(f"moments must be one of {MOMENTS}; got {moments!r}.")
    if data is None:
        data = synthetic(consumers or 1000, options or 30, seed)
    elif consumers or options:
        raise ValueError("consumers and options size the synthetic design. With data, drop them.")
    lists = read_lists(data, attributes)
    usual = {
        "beta": dist.Uniform(np.full(len(lists.names), -0.5), 0.5),
        "eta": dist.Uniform(2, 5),
        "delta0": dist.Uniform(-5, -2),
        "delta1": dist.Uniform(-0.25, 0.25),
    }
    if unknown := [name for name in prior or {} if name not in usual]:
        raise ValueError(f"prior names {unknown}; the parameters are {list(usual)}.")

    def simulate(key: Array, params: Named) -> Named:
        n, width = lists.shown.shape
        shocks = jax.random.normal(key, ((width + 1) * n,), jnp.float32).reshape(-1, n)
        return choices(lists, params, shocks)

    return ss.Model(
        prior=usual | dict(prior or {}),
        simulate=simulate,
        summarize=_summarizer(lists, moments),
        prepare=lambda data: data if isinstance(data, Mapping) else read_outcomes(data, lists),
        redundant=True,
    )


def premium(log_cost: Array) -> Array:
    """By how much a reservation utility exceeds v: the m that solves cost = E max(e - m, 0)."""

    def newton(_: Array, m: Array) -> Array:
        gain = norm.pdf(m) - m * norm.sf(m)
        return m + (jnp.log(gain) - log_cost) * gain / norm.sf(m)

    log_cost = jnp.maximum(log_cost, -100)  # free, for any shock that can be drawn
    # The log gain is concave and this start lies above the root, so every step comes closer.
    return jax.lax.fori_loop(0, 12, newton, jnp.sqrt(jnp.maximum(-2 * log_cost, 0)))


def choices(lists: Lists, params: Named, shocks: Array) -> Named:
    """What each consumer searches and buys under Weitzman's rule.

    Search ends at the option whose lesser of utility and reservation utility is greatest, and has
    then covered all with a higher reservation utility. So nothing needs sorting. `shocks` is
    [option, consumer], with the outside option last.
    """
    ranks, which = np.unique(lists.ranks.T, return_inverse=True)
    same = (which == which[:, :1]).all()  # then no consumer needs a lookup of its own
    z = np.ascontiguousarray(lists.attributes.T, np.float32)

    log_cost = params["delta0"] + params["delta1"] * np.log(ranks)
    v = jnp.tensordot(jnp.asarray(params["beta"], jnp.float32), z, 1)  # known before any search
    v = v if lists.shown.all() else jnp.where(lists.shown.T, v, -np.inf)
    u = v + shocks[:-1]
    u_outside = jnp.float32(params["eta"]) + shocks[-1]
    reservation = v + premium(log_cost).astype(jnp.float32)[which[:, :1] if same else which]
    # The tests of equality below fail if XLA computes these twice, with other rounding. It never
    # repeats a division, and cannot simplify this one by 1.
    u, reservation = (x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype) for x in (u, reservation))

    place = np.arange(len(v), dtype=np.float32)[:, None]

    def first_at(level: Array, values: Array) -> Array:
        return jnp.where(values == level, place, np.inf).min(0)

    free_search = place == first_at(reservation.max(0), reservation)
    reservation = jnp.where(free_search, np.inf, reservation)
    lesser = jnp.minimum(reservation, u)
    best = jnp.maximum(lesser.max(0), u_outside)
    chosen = first_at(best, lesser)
    searched = (reservation > best) | (reservation == best) & (place <= chosen)
    return {"searched": searched.T, "bought": (place == chosen).T}


def _summarizer(lists: Lists, moments: int) -> Callable[[Named], Named]:
    """The paper's moments: means of the outcomes, and their covariances with the attributes."""
    x = np.dstack([lists.attributes, np.log(lists.ranks)])
    x = np.dstack([x, x**2]) if moments > 46 else x
    shown, size = lists.shown[..., None], x.shape[-1] if moments == 81 else len(lists.names) + 1
    by_option = (x - x[lists.shown].mean(0)) * shown / shown.sum()
    by_option = by_option.transpose(1, 0, 2).reshape(-1, x.shape[-1]).astype(np.float32)
    means = ((x * shown).sum(1) / shown.sum(1))[:, :size]
    by_consumer = (means - means.mean(0)) * (np.ptp(means, axis=0) > 0) / len(means)

    def summarize(data: Named) -> Named:
        searched, bought = (jnp.asarray(data[k], jnp.float32).T for k in ("searched", "bought"))
        searches, purchases = searched.sum(0).astype(float), bought.sum(0).astype(float)
        found = {
            "option_mean": jnp.stack([searches.sum(), purchases.sum()]) / shown.sum(),
            "option_cross": jnp.stack([y.ravel() @ by_option for y in (searched, bought)]),
        }
        if moments == 16:
            return found
        totals = {"paid_search_rate": searches > 1, "searches": searches, "buy_rate": purchases}
        totals = dict(list(totals.items())[moments == 32 :])
        stacked = jnp.stack(list(totals.values()))
        found |= dict(zip(totals, stacked.sum(1) / len(searches), strict=True))
        found["consumer_cross"] = stacked @ by_consumer
        if moments > 40:
            found["consumer_covariance"] = jnp.cov(stacked, bias=True)[np.tril_indices(3)]
        return found

    return summarize
