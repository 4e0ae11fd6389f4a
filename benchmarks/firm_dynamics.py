"""Duarte and Fonseca's firm model at the CPU size. Name the studies to run, or none for all.

Estimates are kept in --store, so the studies share them, and a run that is stopped resumes.
"""

import argparse
import time
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
from common import header, row, start
from firms import TABLE_1
from scipy import optimize

import sbi_struct as ss
import simulators
from sbi_struct.simulation.run import simulate_at
from simulators import _firm_panel, _firm_problem
from simulators._firm_dynamics import SIZES, model_from

SIZE = SIZES["cpu"]
# Table 1's moments. The paper gives no covariance, so each is taken to have an sd of 0.01.
DATA = [0.065, 0.045, 0.095, 0.100, 0.495, 0.271, 0.148, 0.096, 0.080, 0.094, 0.039]
PUBLISHED = [0.068, 0.052, 0.159, 0.040, 0.505, 0.305, 0.111, 0.033, 0.028, 0.078, 0.123]
ASSUMED_SD = 0.01
WAGE_SIMULATIONS = 2000


@cache
def searched():
    """The model with a full search of the grid, and no net."""
    return model_from(None, False, SIZE)


def labels():
    return searched().signature.statistics.labels


def moments(model, values, seed=0):
    return simulate_at(model, np.atleast_2d(values), seed, "benchmark").statistics


def draws(model, n, seed):
    return model.space.values_of(model.space.draw(n, seed, "benchmark"))


@cache
def solved(nets):
    """A compiled function from parameters to the grid's solution, and the time it took."""
    problem = _firm_problem.problem(False, SIZE.grid[0])
    solve = jax.jit(lambda p: SIZE.grid_solver.solve_traced(problem, p, start=nets).solution)

    def once(p):
        began = time.perf_counter()
        grid = jax.block_until_ready(solve(p))
        return grid, time.perf_counter() - began

    once(TABLE_1)
    return once


@jax.jit
def panels(grid, key):
    """Moments from eight panels, and the share of firm-years that an exit touches."""
    policy = ss.solvers.Policy(_firm_problem.problem(False, SIZE.grid[0]), grid, None, [])

    def one(key):
        data = _firm_panel.panel(key, grid.params, policy, SIZE.axes(grid.params), *SIZE.panel)
        found = [*_firm_panel.moments(data).values(), (~data["observed"]).mean()]
        return jax.numpy.array(found)

    return jax.lax.map(one, jax.random.split(key, 8))


def named(values):
    return dict(zip(_firm_problem.RANGES, map(float, values), strict=True))


def first_nets(store):
    file = finished(store) / "table-1" / "policy-0.zip"
    return ss.load(file, _firm_problem.problem(False, SIZE.grid[0]))


@cache
def refinement(store):
    full, local = solved(None), solved(first_nets(store))
    header("Draw", "Value: mean, worst", "Moments that agree", "Others", "Full", "Refined", "Ratio")
    times, shown = [], 0
    for values in draws(searched(), 100, 1):
        (exact, slow), (refined, fast) = full(named(values)), local(named(values))
        theirs, ours = (np.asarray(panels(g, jax.random.key(0)))[:, :-1] for g in (exact, refined))
        if not np.isfinite(theirs).all():  # most firms default, so there are no moments
            continue
        gaps = np.abs(refined.values - exact.values) / np.abs(exact.values).mean()
        off = np.abs(ours.mean(0) - theirs.mean(0))
        agree = off <= np.maximum(0.05 * np.abs(theirs.mean(0)), 2 * theirs.std(0, ddof=1)) + 1e-9
        others = [
            f"{labels()[j]} {ours.mean(0)[j]:.3g} for {theirs.mean(0)[j]:.3g}"
            for j in np.flatnonzero(~agree)
        ]
        times.append((slow, fast))
        row(
            *(shown := shown + 1, f"{gaps.mean():.3%}, {gaps.max():.2%}", agree.sum()),
            *("; ".join(others), f"{slow:.2f} s", f"{fast:.2f} s", f"{slow / fast:.0f}x"),
        )
        if shown == 10:
            break
    print(f"\nIn all, {np.divide(*np.sum(times, 0)):.1f} times as fast.")
    return np.mean(times, 0)[0]


@cache
def estimate(store):
    covariance = ASSUMED_SD**2 * np.eye(len(DATA))
    statistics, folder = pd.Series(DATA, labels()), store / "table-1"
    rounds = simulators.estimate_firm_dynamics(statistics, covariance, store=folder, progress=False)
    if not (store / "course.npz").exists():  # a resumed run is quicker than the first
        times = rounds.history["seconds"].cumsum()
        np.savez(store / "course.npz", times=times, estimates=rounds.estimates)
    return rounds


def finished(store):
    if not (store / "course.npz").exists():
        estimate(store)
    return store


def table_1(store):
    rounds = estimate(store)
    print(rounds, rounds.estimates.T, rounds.bounds.unstack(0), sep="\n\n")
    header("", *labels())
    ours = moments(searched(), [list(TABLE_1.values()), rounds.estimates.iloc[-1]])
    rows = {"Paper's model": PUBLISHED, "Ours there": ours[0], "Data": DATA, "Our fit": ours[1]}
    for name, values in rows.items():
        row(name, *(f"{value:.3f}" for value in values))


def annealing(store):
    """Losses are chi-squares under the assumed covariance, from the full search's moments.

    Each of annealing's evaluations counts as the mean time of a full search in `refinement`.
    """
    each, full, model, losses = refinement(store), solved(None), searched(), []
    times, estimates = np.load(finished(store) / "course.npz").values()

    def loss(values):
        found = np.asarray(panels(full(named(values))[0], jax.random.key(0)))[0, :-1]
        return np.nan_to_num(np.sum(((found - DATA) / ASSUMED_SD) ** 2), nan=1e6)

    def counted(values):
        if not model.space.allowed(values[None])[0]:
            return 1e6
        if len(losses) * each > times[-1]:
            raise TimeoutError
        losses.append(loss(values))
        return losses[-1]

    with suppress(TimeoutError):
        optimize.dual_annealing(counted, model.space.bounds.T, no_local_search=True, rng=0)
    header("Minutes", "Our loss", "Annealing's best", "Its evaluations")
    for seconds, values in zip(times, estimates, strict=True):
        seen = losses[: int(seconds / each) + 1]
        row(f"{seconds / 60:.1f}", f"{loss(values):,.0f}", f"{min(seen):,.0f}", len(seen))


def targets(store, model, each=10):
    """The full search's moments at draws without default, and at as many with it."""
    if not (file := store / "targets.npz").exists():
        full, local, found = solved(None), solved(first_nets(store)), {False: [], True: []}
        for values in draws(model, 100 * each, 2):
            runs = panels(local(named(values))[0], jax.random.key(1))
            kind = found[bool(runs[:, -1].any())]
            if np.isfinite(runs).all() and len(kind) < each:
                runs = np.asarray(panels(full(named(values))[0], jax.random.key(1)))
                kind += [np.append(values, runs.mean(0))] if np.isfinite(runs).all() else []
            if min(map(len, found.values())) == each:
                break
        np.savez(file, rows=found[False] + found[True])
    rows = np.load(file)["rows"]
    return rows[:, :8], rows[:, 8:-1], rows[:, -1] > 0


def matched(fit, wanted):
    """Each moment is weighted by the nets' held-out error, which far exceeds a panel's noise."""
    noise = np.diag(fit.diagnostics["accuracy"]["rmse"][labels()] ** 2)
    return fit.infer(statistics=pd.Series(wanted, labels()), covariance=noise, progress=False)


def recovery(store):
    """From one fit, to the simulations of those rounds that covered the whole prior."""
    rounds = estimate(store)
    whole = rounds.simulations[: (rounds.history["volume"] == 1).sum()]
    runs = ss.Simulations.from_frames(
        pd.concat([one.parameters for one in whole], ignore_index=True),
        pd.concat([one.statistics for one in whole], ignore_index=True),
    )
    model = model_from(first_nets(store), False, SIZE)
    options = replace(ss.MomentNetworks(**SIZE.moment_nets), check_simulations=0)
    fit = options.fit(model, runs, progress=False)
    truths, wanted, defaults = targets(store, model)
    results = [matched(fit, one) for one in wanted]
    estimates = np.array([one.summary()["estimate"] for one in results])
    tables = [ss.identification(one, ["chi"], progress=False).table for one in results]
    flagged = np.array([table.loc["chi", "verdict"] != "identified" for table in tables])
    fitted = moments(model, estimates)
    ok = np.isfinite(fitted).all(1)

    def r_squared(true, other):
        return [f"{x:.3f}" for x in 1 - ((true - other) ** 2).mean(0) / true.var(0)]

    header("R²", *labels())
    row(f"{ok.sum()} of {len(ok)} targets", *r_squared(wanted[ok], fitted[ok]))
    bounds = model.space.bounds
    nudges = np.random.default_rng(0).choice([-0.01, 0.01], truths.shape) * np.ptp(bounds, axis=0)
    nudged = moments(model, (truths + nudges).clip(*bounds))
    ok = np.isfinite(nudged).all(1)
    row(f"The truth moved by 1%, {ok.sum()} targets", *r_squared(wanted[ok], nudged[ok]))
    row("The nets, held out", *(f"{x:.3f}" for x in fit.diagnostics["accuracy"]["r_squared"]))
    header("R²", *model.prior, "chi is flagged")
    for name, some in {"in all": defaults | True, "without": ~defaults, "with": defaults}.items():
        row(f"{some.sum()} {name}", *r_squared(truths[some], estimates[some]), flagged[some].sum())


def equilibrium(store):
    """Brent's method solves the model at every wage that it tries. The estimate solves for none."""
    model = simulators.firm_dynamics(True, progress=False)
    runs = ss.simulate(model, WAGE_SIMULATIONS, store=store / "wages", progress=False)
    fit = ss.MomentNetworks(**SIZE.moment_nets).fit(model, runs, progress=False)
    header("Draw", "Brent's wage", "Estimate", "Difference")
    shown = 0
    for values in draws(searched(), 100, 3):

        @cache
        def at(wage, values=values):
            return moments(model, np.append(values, wage))[0]

        # Above some wage most firms default, and there is no gap.
        high = next((w for w in (1.5, 1.25, 1.0, 0.75) if np.isfinite(at(w)[-1])), 0.5)
        if not at(0.5)[-1] > 0 > at(high)[-1]:
            continue
        wage = optimize.brentq(lambda w: at(w)[-1], 0.5, high, xtol=1e-3)
        ours = matched(fit, at(wage)[:-1]).summary().loc["w", "estimate"]
        row(shown := shown + 1, f"{wage:.3f}", f"{ours:.3f}", f"{ours / wage - 1:+.1%}")
        if shown == 5:
            break


def leverage(store):
    """Table 1's parameters, with the fixed cost or one constant of the model changed."""
    header("Constant", "c_f", *labels(), "Exits", "Value")
    for constants, costs in [
        ({"TAX": 0.2}, (0.028, 0.11, 0.13, 0.14)),
        ({"TAX": 0.0}, (0.028,)),
        ({"MOST_DEBT": 0.5}, (0.028,)),
        ({"MOST_DEBT": 6}, (0.028,)),
    ]:
        with mock.patch.multiple(_firm_problem, **constants):
            problem = _firm_problem.problem.__wrapped__(False, SIZE.grid[0])

            @jax.jit
            def found(p, problem=problem):
                policy = SIZE.grid_solver.solve_traced(problem, p)
                data = _firm_panel.panel(jax.random.key(0), p, policy, SIZE.axes(p), *SIZE.panel)
                value = policy.value({"log_z": 0.0, "k": 1.0, "b": 0.0})
                return *_firm_panel.moments(data).values(), (~data["observed"]).mean(), value

            for cost in costs:
                row(constants, cost, *(f"{x:.3f}" for x in found(TABLE_1 | {"c_f": cost})))


STUDIES = {
    one.__name__: one for one in (table_1, refinement, annealing, recovery, equilibrium, leverage)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="study", help=", ".join(STUDIES))
    parser.add_argument("--store", type=Path, default="firm_runs")
    arguments = parser.parse_args()
    start()
    for name in arguments.studies or STUDIES:
        STUDIES[name](arguments.store)
