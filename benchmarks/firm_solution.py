"""The studies of how the firm model is solved. `firm_dynamics.py` runs them."""

import time
from dataclasses import replace
from functools import cache

import jax
import numpy as np
from common import header, row
from firms import TABLE_1

import simulators
from sbi_struct.simulation.run import simulate_at
from simulators import _firm_panel
from simulators._firm_dynamics import SIZES, Version
from simulators._firm_problem import RANGES, Calibration

SIZE = SIZES["cpu", "continuous"]
PRINTED = Version(SIZE)
SEARCHED = PRINTED.model(None)
LABELS = SEARCHED.signature.statistics.labels
# Table 1's moments
DATA = [0.065, 0.045, 0.095, 0.100, 0.495, 0.271, 0.148, 0.096, 0.080, 0.094, 0.039]
PUBLISHED = [0.068, 0.052, 0.159, 0.040, 0.505, 0.305, 0.111, 0.033, 0.028, 0.078, 0.123]
COMMON = 0.01  # the share of firm-years that default touches, from which it counts as common


def draws(n, seed):
    return SEARCHED.space.values_of(SEARCHED.space.draw(n, seed, "benchmark"))


def figures(values, form=".3f"):
    return [format(value, form) for value in values]


def compiled(version, solver=None, nets=None):
    """From parameters and a seed to the moments, the share of defaults, and V at A.2.1's points."""
    problem = version.problem  # which cannot be stated within traced code

    @jax.jit
    def run(values, seed):
        p = dict(zip(RANGES, values, strict=True))
        policy = (solver or version.solver).solve_traced(problem, p, start=nets)
        data, points = version.panel(jax.random.key(seed), p, policy), version.points(p)
        V = policy.value({"log_z": 0.0, "k": points["k"][:, None], "b": points["b"]})
        return jax.numpy.array(list(_firm_panel.moments(data).values())), ~data["observed"], V

    def call(values, seed=0):
        moments, touched, V = jax.device_get(run(np.asarray(values, float), seed))
        return moments, touched.mean(), V.clip(0)

    return call


@cache
def full():
    return compiled(PRINTED)


@cache
def refined():
    return compiled(
        PRINTED, nets=SIZE.net_solver.solve(PRINTED.problem, cache=True, progress=False)
    )


def refinement(store):
    """The first 13 draws at which default is not common, and the first 7 at which it is.

    A moment agrees if it is within 5%, or two sds of one panel's noise.
    """
    finer, left = compiled(PRINTED, PRINTED.solver.finer()), {False: 13, True: 7}
    header("Defaults", "Gap in V: mean, worst", "Moments that agree", "On a grid twice as fine")
    for values in draws(100, 1):
        exact, defaults, V = full()(values)
        if not np.isfinite(exact).all() or not left[defaults > COMMON]:
            continue
        left[defaults > COMMON] -= 1
        runs = [refined()(values, seed) for seed in range(6)]
        allowed = np.maximum(0.05 * np.abs(exact), 2 * np.std([one[0] for one in runs], 0, ddof=1))

        def agreement(found, exact=exact, allowed=allowed):
            off = np.flatnonzero(~(np.abs(found - exact) <= allowed))
            others = (f"{LABELS[j]} {found[j]:.3g} for {exact[j]:.3g}" for j in off)
            return "; ".join([str(len(exact) - len(off)), *others])

        gaps = np.abs(runs[0][2] - V) / V.mean()
        found = agreement(runs[0][0]), agreement(finer(values)[0])
        row(f"{defaults:.1%}", f"{gaps.mean():.3%}, {gaps.max():.2%}", *found)


def smoothness(store):
    """Each draw is moved both ways by 1% of every range, with the same shocks.

    A ripple is the second difference over root 6, in percent of the moment's sd across the draws.
    """
    (low, high), rng = SEARCHED.space.bounds, np.random.default_rng(0)
    step = 0.01 * (high - low)
    centres, steps = draws(40, 4).clip(low + step, high - step), rng.choice([-1, 1], (40, 8)) * step
    header("Choices", "Time", *LABELS)
    for choices in ("grid", "continuous"):
        model = simulators.firm_dynamics(choices=choices, progress=False)
        simulate_at(model, centres[:1], 0, "benchmark")
        began, points = time.perf_counter(), (centres + side * steps for side in (-1, 0, 1))
        m = np.array([simulate_at(model, at, 0, "benchmark").statistics for at in points])
        each, m = (time.perf_counter() - began) / 120, m[:, np.isfinite(m).all((0, 2))]
        ripples = np.sqrt(np.mean(np.diff(m, 2, 0)[0] ** 2, 0) / 6) / m[1].std(0)
        row(choices, f"{1000 * each:.0f} ms", *figures(100 * ripples, ".1f"))


def leverage(store):
    """The moments at Table 1's parameters, by the full search."""
    on_grid = SIZES["cpu", "grid"]
    versions = {f"tax={tax}": Version(SIZE, Calibration(tax)) for tax in (0.2, 0.02, 0)}
    for debts in (64, 85, 127):
        size = replace(on_grid, choices=(85, debts))
        versions[f"tax=0, {debts} choices of debt"] = Version(size, Calibration(0))
    header("", *LABELS)
    row("The paper's model", *figures(PUBLISHED))
    for name, version in versions.items():
        run = full() if version == PRINTED else compiled(version)
        row(name, *figures(run(list(TABLE_1.values()))[0]))
