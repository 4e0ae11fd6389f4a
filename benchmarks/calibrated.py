"""The coverage, width and cost of calibrated sets, beside the posterior's intervals."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, row, start, timed

import sbi_struct as ss
import simulators
from sbi_struct.simulation.run import simulate_at

LOW, VERY_LOW = 0.864, 0.8
CORNERS = {
    "stochastic_volatility": {"phi": 1.0, "rho": 0.999, "sigma": 0.06},
    "weak_instrument": {"beta": -1.9, "pi": 0.0, "rho": 0.94, "sigma": 1.95},
}
MODELS = ["stochastic_volatility", "arma", "normal_mixture", "weak_instrument"]


def model_named(name):
    import weak

    return getattr(weak if hasattr(weak, name) else simulators, name)()


def fits(name, options):
    """The fit, its calibrated twin, and what each took. They are kept for the other commands."""
    model, seed = model_named(name), options.seed
    plain, calibrated = (
        options.folder / f"{name}-{options.estimator}-{seed}{end}.zip"
        for end in ("", "-calibrated")
    )
    if options.command != "cost" and calibrated.exists():
        return ss.load(plain, model), ss.load(calibrated, model), None
    if options.command != "cost" and plain.exists():
        fit, first = ss.load(plain, model), None
    else:
        fit, first = timed(getattr(ss, options.estimator)().fit, model, seed=seed)
    twin, second = timed(fit.calibrated, seed=seed)
    fit.save(plain), twin.save(calibrated)
    return fit, twin, (first, second)


def cost(options):
    header("Model", "Estimator", "`fit`", "`calibrated`")
    for name in options.models:
        row(name, options.estimator, *(f"{seconds:.0f} s" for seconds in fits(name, options)[2]))


def cells(options):
    """A set holds the true value just if its p-value is large, which is far quicker to find."""
    header(
        "Model",
        f"Under {LOW}",
        f"Under {VERY_LOW}",
        "Least",
        "Mean",
        "Least at 95, 99%",
        "Width",
        "By parameter",
    )
    for name in options.models:
        fit, twin, _ = fits(name, options)
        truths = ss.simulate(fit.model, 40, options.truths, progress=False).parameters
        values, tests = truths.to_numpy().repeat(500, 0), twin.inversion
        statistics = simulate_at(fit.model, values, options.truths, "cells").statistics
        posterior, u = (
            tests.moments(statistics[:, fit.screen.kept]),
            tests.tests.axes.positions(values),
        )
        p = [tests.p_values([j], u[:, [j]], posterior, False) for j in range(u.shape[1])]
        shares, *higher = (np.mean(np.reshape(p, (-1, 500)) > a, 1) for a in (0.1, 0.05, 0.01))
        tables = (
            ss.coverage(one, truths, options.replications, progress=False).table
            for one in (fit, twin)
        )
        before, after = (one["width_90"].groupby("parameter", sort=False).mean() for one in tables)
        least = ", ".join(f"{one.min():.3f}" for one in higher)
        row(
            name, f"{np.mean(shares < LOW):.1%}", f"{np.mean(shares < VERY_LOW):.1%}",
            f"{shares.min():.3f}", f"{shares.mean():.3f}", least,
            f"{(after / before).mean():.2f}", ", ".join(f"{ratio:.2f}" for ratio in after / before),
        )  # fmt: skip


def corners(options):
    header(
        "Model",
        "Intervals",
        "90% coverage in the corner",
        "Width over the prior",
        "Warned over the prior",
    )
    for name in [name for name in options.models if name in CORNERS]:
        fit, twin, _ = fits(name, options)
        strict = fit.calibrated(seed=options.seed, strict=True, progress=False)
        datasets, widths = ss.simulate(fit.model, 100, options.seed + 1, progress=False), []
        for kind, one in (("Posterior", fit), ("Calibrated", twin), ("Strict", strict)):
            shares = ss.coverage(one, CORNERS[name], 200, progress=False).table["coverage_90"]
            results = one.infer_many(statistics=datasets.statistics, progress=False)
            ends = pd.concat([result.summary(0.9) for result in results])
            widths.append((ends["upper"] - ends["lower"]).fillna(0).groupby("parameter").mean())
            warned = np.mean(
                [any("far corner" in w for w in result.warnings) for result in results]
            )
            ratio = (widths[-1] / widths[0]).mean()
            row(name, kind, ", ".join(f"{s:.2f}" for s in shares), f"{ratio:.2f}", f"{warned:.0%}")


def andrews(options):
    import weak

    fit, twin, _ = fits("near_unit_root", options)
    estimates = np.linspace(0.8, 0.98, 10)
    given = pd.DataFrame({"least_squares": estimates})
    found = [weak.andrews_intervals(estimates, 0.9)]
    for one in (twin, fit):
        results = one.infer_many(statistics=given, progress=False)
        found.append([r.summary(0.9).loc["alpha", ["lower", "upper"]].tolist() for r in results])
    header("Least squares", "Andrews", "Calibrated", "Posterior")
    for estimate, *ends in zip(estimates, *found, strict=True):
        row(f"{estimate:.2f}", *(f"[{lower:.3f}, {upper:.3f}]" for lower, upper in ends))
    print(f"\nThe largest gap is {np.abs(found[1] - found[0]).max():.4f}.")
    truths = pd.DataFrame({"alpha": [0.9, 0.95, 0.99, 1.0]})
    for one in (twin, fit):
        shares = ss.coverage(one, truths, 1000, progress=False).table["coverage_90"]
        print(f"{one} covers {shares.tolist()} at {truths['alpha'].tolist()}.")


def main():
    commands = {one.__name__: one for one in (cost, cells, corners, andrews)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=commands)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--estimator", default="NPE")
    parser.add_argument("--replications", type=int, default=20, help="for the widths")
    parser.add_argument("--truths", type=int, default=3, help="the seed of the true values")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="keeps the fits between commands")
    options = parser.parse_args()
    start()
    with tempfile.TemporaryDirectory() as scratch:
        options.folder = options.folder or Path(scratch)
        commands[options.command](options)


if __name__ == "__main__":
    main()
