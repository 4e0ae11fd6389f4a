"""Posteriors against those from a likelihood."""

from contextlib import suppress
from functools import partial

import exact as exact_problems
import jax
import jax.numpy as jnp
import known
import likelihoods
import model_choice
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import sbi_struct as ss
import simulators
from benchmarks.common import errors, listed, reference_data
from benchmarks.tables import cases, size, table

DATASETS = 5
TITLES = {
    "vague": "Vague priors",
    "logit": "Logit, 20 coefficients",
    "earnings": "Earnings, 36 covariances",
    "two_modes": "Two modes",
    "bound": "Variance at zero",
    "thirty": "30 spells",
    "forty": "Counts, 40 coefficients",
    "ridge": "Curved ridge",
    "short_series": "Short AR(1)",
    "forty_markets": "Prices, 40 parameters",
    "laffer_curve": "Laffer curve",
    "no_effect": "Effect at zero",
    "saturation": "Advertising ridge",
    "thirty_shares": "30 shares",
    "black_box": "NumPy simulator",
}


def _title(name):
    title = TITLES.get(name, name)
    return title + r"\*" if name in exact_problems.HELD_OUT else title


def _datasets(problem):
    """Pairs of a dataset and its exact means and sds."""
    return [(y, problem.posterior(y)) for y in map(problem.data, cases(range(DATASETS)))]


def _answers(infer, datasets):
    """The results, the errors of their means, and a cell with the worst errors and the refusals."""
    results, posteriors = [], []
    for seed, (y, posterior) in enumerate(datasets):
        with suppress(ss.DataError):
            results.append(infer(y, seed=seed))
            posteriors.append(posterior)
    if not results:
        return [], np.array([]), "All refused"
    shifts, stretches = errors(results, posteriors)
    cell = f"{shifts.max():.2f}, {stretches.max():.0%}"
    if refused := len(datasets) - len(results):
        cell += f"; {refused} refused"
    return results, shifts, cell


@table(minutes=3.5)
def exact():
    """`ss.estimate` on every problem with an exact posterior."""
    rows = []
    for name, build in cases(exact_problems.PROBLEMS.items()):
        problem = build()
        results, shifts, worst = _answers(partial(ss.estimate, problem.model), _datasets(problem))
        rows.append({"Problem": _title(name), "Worst errors": worst})
        if results:
            stated = np.array([result.error for result in results])
            rows[-1] |= {
                "Stated": f"{stated.mean():.3f}",
                "Understated": f"{np.sum(shifts > 3 * stated)}/{shifts.size}",
                "Simulations": f"{max(result.simulations for result in results):,}",
            }
    return pd.DataFrame(rows)


@table(minutes=10)
def estimators():
    """One fit of each posterior estimator answers the same datasets."""
    # With its determinant, Creel's criterion aims at the Bayesian posterior.
    methods = ss.NNE(), ss.NPE(), ss.NeuralMSM(log_determinant=True), ss.GPSurrogate()
    rows = []
    for name in cases(["two_modes", "bound", "ridge", "saturation", "vague", "earnings"]):
        problem, row = exact_problems.PROBLEMS[name](), {"Problem": _title(name)}
        datasets = _datasets(problem)
        for method in methods:
            fit = method.fit(problem.model)
            row[f"`{type(method).__name__}`"] = _answers(fit.infer, datasets)[2]
        rows.append(row)
    return pd.DataFrame(rows)


def _normal_reference(statistics, n=100, draws=4000):
    """Exact draws for a normal mean and sd: those under flat priors, cut to the bounds."""
    rng, found = np.random.default_rng(0), []
    for mean, sd in statistics.to_numpy():
        sigma = sd * np.sqrt(n / rng.chisquare(n - 2, 100 * draws))
        mu = rng.normal(mean, sigma / np.sqrt(n))
        inside = (abs(mu) < 2) & (sigma > 0.2) & (sigma < 3)
        found.append(rng.choice(np.c_[mu, sigma][inside], draws))
    return np.array(found)


def _volatility_reference(statistics):
    """There is no exact posterior, so the draws are those of NPE at its default budget."""
    fit = ss.NPE().fit(simulators.stochastic_volatility(), seed=101)
    results = fit.infer_many(statistics=statistics, verify=False)
    return np.array([np.stack(list(result.draws.values()), -1)[0] for result in results])


def _unverified(fit, statistics, reference):
    """The means' errors in reference sds, and the reference's mass in each 95% interval."""
    summaries = [one.summary() for one in fit.infer_many(statistics=statistics, verify=False)]
    mean, lower, upper = np.transpose(
        [one[["estimate", "lower", "upper"]] for one in summaries], (2, 0, 1)
    )
    inside = (lower[:, None] <= reference) & (reference <= upper[:, None])
    scores = np.stack([(mean - reference.mean(1)) / reference.std(1), inside.mean(1)])
    return scores[:, np.isfinite(mean).all(1)]


@table(minutes=3)
def few_simulations():
    """The nets' own answers, at small budgets."""
    rows = []
    for title, model, reference_of in (
        ("Normal", known.normal(), _normal_reference),
        ("Volatility", simulators.stochastic_volatility(), _volatility_reference),
    ):
        statistics = ss.simulate(model, size(200, 5), 100).statistics
        reference = reference_of(statistics)
        for budget in cases([300, 20_000]):
            rows.append({"Model": title, "Simulations": f"{budget:,}"})
            for name in cases(["NNE", "NPE"]):
                fits = (getattr(ss, name)().fit(model, budget, seed) for seed in cases(range(3)))
                error, mass = np.hstack([_unverified(fit, statistics, reference) for fit in fits])
                rms, worst, poor = (
                    np.mean(error**2) ** 0.5,
                    np.abs(error).max(),
                    np.mean(mass < 0.8),
                )
                rows[-1][f"`{name}`: RMS, worst, poor"] = f"{rms:.2f}, {worst:.1f}, {poor:.1%}"
    return pd.DataFrame(rows)


@table(minutes=2)
def discrete():
    """The probability of one of two models, on datasets from the prior."""
    model, count = model_choice.model(), size(200, 3)
    drawn = ss.simulate(model, count, 100).parameters
    keys = jax.random.split(jax.random.key(0), count)
    data = np.asarray(jax.vmap(model.simulate)(keys, {k: drawn[k].to_numpy() for k in drawn}))
    results = ss.NNE().fit(model).infer_many(list(data))
    found = np.array([result.probabilities("geometric") for result in results])[:, 1]
    gaps = np.abs(found - [model_choice.exact_probability(y) for y in data])
    silent = np.array([not result.warnings for result in results])
    row = {
        "Mean error": f"{gaps.mean():.3f}",
        "Largest": f"{gaps.max():.3f}",
        "Over 0.05": f"{np.sum(gaps > 0.05)}/{count}",
        "Of those, unwarned": np.sum(silent & (gaps > 0.05)),
    }
    return pd.DataFrame([row])


@table(minutes=3)
def learned():
    """`NPE` on learned statistics, for two models on which no constant was chosen."""
    rows = []
    builders = {"Tobit": likelihoods.tobit, "Switching regimes": likelihoods.switching}
    for title, build in cases(builders.items()):
        case = build()
        fit = ss.NPE().fit(ss.learn_statistics(case.model, case.kind, size(None, 2000)))
        data = likelihoods.datasets(case, size(100, 2))
        posteriors = map(likelihoods.exact_posterior(case), data)
        shifts, stretches = errors(fit.infer_many(data, verify=False), posteriors)
        rows.append(
            {
                "Model": title,
                "Mean: RMS, worst": listed([np.mean(shifts**2) ** 0.5, shifts.max()], ".2f"),
                "SD: RMS, worst": listed([np.mean(stretches**2) ** 0.5, stretches.max()], ".0%"),
            }
        )
    return pd.DataFrame(rows)


def _two_moons(key, p):
    theta, (first, second) = p["theta"], jax.random.split(key)
    angle = jax.random.uniform(first, minval=-np.pi / 2, maxval=np.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(second)
    shift = jnp.stack([-jnp.abs(theta.sum()), theta[1] - theta[0]]) / 2**0.5
    return jnp.stack([radius * jnp.cos(angle) + 0.25, radius * jnp.sin(angle)]) + shift


def _slcp(key, p):
    theta, (u, v) = p["theta"], jax.random.normal(key, (2, 4))
    mixed = jnp.tanh(theta[4]) * u + v / jnp.cosh(theta[4])
    return (theta[:2] + theta[2:4] ** 2 * jnp.stack([u, mixed], 1)).ravel()


# The simulator, the prior's bound and dimension, and NPE's published C2ST over observations 1-3.
SBIBM = {"two_moons": (_two_moons, 1.0, 2, 0.586), "slcp": (_slcp, 3.0, 5, 0.894)}


def _c2st(reference, draws):
    """Five-fold accuracy of a classifier at telling the two apart."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    both = ((np.vstack([reference, draws]) - reference.mean(0)) / reference.std(0)).astype("f4")
    classifier = MLPClassifier((10 * both.shape[1],) * 2, max_iter=size(10_000, 2), random_state=1)
    labels, folds = np.arange(len(both)) >= len(reference), KFold(5, shuffle=True, random_state=1)
    return cross_val_score(classifier, both, labels, cv=folds).mean()


@table(minutes=3.5)
def sbibm():
    """`NPE` on tasks of Lueckmann et al. (2021), with the files of sbi-benchmark/sbibm."""
    rows = []
    for task, (simulate, bound, dimension, published) in cases(SBIBM.items()):
        folders = [f"sbibm/{task}/{number}" for number in cases([1, 2, 3])]
        observations = [reference_data(f"{one}/observation.csv").to_numpy()[0] for one in folders]
        prior = {"theta": dist.Uniform(np.full(dimension, -bound), bound)}
        fit = ss.NPE(draws=10_000).fit(ss.Model(prior, simulate, lambda x: {"x": x}), 10_000)
        scores = []
        for folder, x in zip(folders, observations, strict=True):
            reference = reference_data(f"{folder}/reference_posterior_samples.csv.bz2")
            scores.append(_c2st(reference.to_numpy(), fit.infer(x).draws["theta"][0]))
        rows.append([task, listed(scores), f"{np.mean(scores):.3f}", published])
    return pd.DataFrame(rows, columns=["Task", "C2ST", "Mean", "Published NPE"])
