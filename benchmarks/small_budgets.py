"""What few simulations cost NNE and NPE, against draws from a reference posterior.

Each case gives a model, the statistics of datasets from its prior, and those draws for each.
"""

import argparse

import jax
import numpy as np
import numpyro.distributions as dist
from common import header, row, start

import sbi_struct as ss
import simulators

DATASETS, DRAWS, DATA_SEED = 200, 4000, 100
POOR = 0.8  # of the reference posterior, in a 95% interval


def observed(model):
    return ss.simulate(model, DATASETS, DATA_SEED, progress=False).statistics


def normal():
    """A normal mean and sd. The draws are exact: those under flat priors, cut to the bounds."""
    import known

    n, rng = 100, np.random.default_rng(0)

    def draws(mean, sd):
        sigma = sd * np.sqrt(n / rng.chisquare(n - 2, 100 * DRAWS))
        mu = rng.normal(mean, sigma / np.sqrt(n))
        return rng.choice(np.c_[mu, sigma][(abs(mu) < 2) & (sigma > 0.2) & (sigma < 3)], DRAWS)

    rows = observed(model := known.normal(n))
    return model, rows, np.array([draws(*one) for one in rows.to_numpy()])


def regression(size=6):
    """Coefficients with a standard normal prior, and three observations each. Also exact."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3 * size, size))
    model = ss.Model(
        {"b": dist.Normal(0, 1).expand([size])},
        lambda key, p: X @ p["b"] + jax.random.normal(key, (len(X),)),
        lambda y: {"y": y},
    )
    rows, V = observed(model), np.linalg.inv(np.eye(size) + X.T @ X)
    means = rows.to_numpy() @ X @ V
    return model, rows, np.array([rng.multivariate_normal(mean, V, DRAWS) for mean in means])


def volatility():
    """There is no exact posterior, so the reference is NPE's at its default budget."""
    rows = observed(model := simulators.stochastic_volatility())
    fit = ss.NPE().fit(model, seed=DATA_SEED + 1, progress=False)
    results = fit.infer_many(statistics=rows, progress=False)
    return model, rows, np.array([np.stack(list(one.draws.values()), -1)[0] for one in results])


def scored(fit, rows, reference):
    """The errors of the means in reference sds, and the reference's mass in each interval.

    A dataset for which the fit gives no estimate is left out.
    """
    tables = [one.summary() for one in fit.infer_many(statistics=rows, progress=False)]
    mean, lower, upper = (np.array([t[k] for t in tables]) for k in ("estimate", "lower", "upper"))
    inside = (lower[:, None] <= reference) & (reference <= upper[:, None])
    scores = np.stack([(mean - reference.mean(1)) / reference.std(1), inside.mean(1)])
    return scores[:, np.isfinite(mean).all(1)]


def main():
    cases = {case.__name__: case for case in (normal, regression, volatility)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--budgets", type=int, nargs="+", default=[300, 1000, 2000, 5000, 20_000])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(3))
    options = parser.parse_args()
    start()
    columns = "Error: RMS, worst", "Mass: mean, least", f"Under {POOR}"
    header("Model", "Simulations", *(f"{k} {one}" for k in ("NNE", "NPE") for one in columns))
    for name in options.models:
        model, rows, reference = cases[name]()
        for budget in options.budgets:
            cells = []
            for estimator in (ss.NNE(), ss.NPE()):
                fits = (estimator.fit(model, budget, k, progress=False) for k in options.seeds)
                error, mass = np.concatenate([scored(fit, rows, reference) for fit in fits], 1)
                cells += [
                    f"{np.sqrt(np.mean(error**2)):.2f}, {np.abs(error).max():.1f}",
                    f"{mass.mean():.3f}, {mass.min():.2f}",
                    f"{np.mean(mass < POOR):.1%}",
                ]
            row(name, f"{budget:,}", *cells)


if __name__ == "__main__":
    main()
