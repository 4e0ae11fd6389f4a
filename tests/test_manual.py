"""The manual's code runs, the guide's cases have their known answers, and the pages are current."""

import math
import re
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from known import assert_close, quietly
from manual import OPTIONS, PAGES, ROOT, blocks, near
from numpy.testing import assert_allclose
from scipy import optimize, special
from stored import FOLDER, MODEL

import sbi_struct as ss

GUIDE = (ROOT / "docs" / "assistant.md").read_text("utf-8")
TRUTHS = {
    "checking.md": {"alpha": 0.95, "beta": 0.5, "sigma2": 1},
    "point-estimates.md": {"alpha": 0.6, "beta": 0.3, "sigma2": 1},
    "peers.md": {"rho": 0.7, "sigma": 1},
    "reports.md": {"beta": 0.6},
    "scaling.md": {"mu": 0.3},
}
TUTORIALS = "first-posterior", "euler-equations", "discrete-choice", "existing-simulator"


def run(*sources):
    exec("\n".join(sources), names := {"__name__": "__main__"})
    return names


def run_page(*names):
    return run(
        *(one for name in names for one in blocks((ROOT / "docs" / name).read_text("utf-8")))
    )


def case(number):
    return run(blocks(GUIDE)[0], blocks(GUIDE.split(f"### {number}. ")[1])[0])


@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.slow
def test_a_page_runs_and_finds_its_true_values(name, small, monkeypatch):
    monkeypatch.setitem(OPTIONS, ss.SMM, {"starts": 1, "replicates": 10})
    run_page(name)
    assert small.results and all(near(result, TRUTHS[name]) for result in small.results)


@pytest.mark.parametrize("name", TUTORIALS)
@pytest.mark.slow
def test_a_tutorial_finds_its_true_values(name, small):
    found = run_page(f"tutorials/{name}.md")
    assert near(found["result"], found["truth"])


@pytest.mark.slow
def test_the_tutorial_on_real_data_rejects_the_model_and_then_mends_it(small):
    found = run_page("tutorials/real-data.md")
    assert found["usual"].p_value < 0.01
    assert found["robust"].diagnostics["discounts"].loc["leverage", "error"] < 0
    assert found["mended"].summary().loc["lambda", "upper"] < 0 and found["mended"].p_value > 0.02


@pytest.mark.slow
def test_the_pages_on_solvers_save_alpha_times_beta(small):
    found = run_page("solvers.md", "extending.md")
    runs = ss.simulate(found["model"], 200, progress=False)
    assert_allclose(runs.statistics["k"], np.log(0.36 * runs.parameters["beta"]) / 0.64, atol=0.1)
    saved = small.policies[0]({"log_z": 0.1, "log_k": -1.7}, {"beta": [0.9, 0.99], "rho": 0.8})
    assert_allclose(saved["savings"], [0.36 * 0.9, 0.36 * 0.99], rtol=1e-3)
    assert found["own"]({"log_z": 0.0, "log_k": -1.7})["savings"] == pytest.approx(0.36 * 0.95)
    assert near(found["rounds"].result, {"beta": 0.95})


@pytest.mark.slow
def test_the_page_on_misfit_discounts_the_mean(small):
    result = run_page("misfit.md")["result"]
    assert near(result, {"mu": 3, "sigma": 0.5}) and near(small.results[1], {"mu": 3, "sigma": 0.5})
    assert result.diagnostics["discounts"]["weight"].idxmin() == "mean"


def test_a_posterior_that_is_the_prior_is_not_near_the_truth():
    blind = replace(MODEL, simulate=lambda key, p: jax.random.normal(key, (2,)))
    result = quietly(
        quietly(ss.NNE(hidden=(4,), steps=40, ensemble=1).fit, blind, 500).infer, [0, 0]
    )
    assert not near(result, {"a": 0.3})
    assert near(ss.load(FOLDER / "fit-1-NNE.zip").infer(statistics={"y": [0.2, 0.4]}), {"a": 0.3})


def test_every_page_with_code_is_run():
    others = {"solvers.md", "extending.md", "misfit.md", "assistant.md"}
    others |= {"README.md"}  # by test_package.py
    others |= {f"{name}.md" for name in (*TUTORIALS, "real-data")}
    assert {page.name for page in PAGES if blocks(page.read_text("utf-8"))} == {*TRUTHS, *others}
    assert len(blocks(GUIDE)) == 9


def test_cases_1_and_2_quote_the_examples_that_are_tested():
    for quoted, name in zip(blocks(GUIDE, "py"), ("cake_eating", "income_saving"), strict=True):
        assert quoted in (ROOT / "examples" / f"{name}.py").read_text("utf-8")


@pytest.mark.slow
def test_case_3_the_scale_of_an_autoregression(small):
    found = case(3)
    sigma = np.sqrt(0.36 * np.mean(found["data"] ** 2))
    assert_close(found["result"], sigma, sigma * np.sqrt(1.64 / 0.36 / 2000))
    lower, upper, outcome = found["fit"].diagnostics["bounds"].loc["sigma"]
    assert outcome == "shrunk" and 0.1 < lower < 0.5 < upper < 1


def assert_matches(result, estimate, sd, replicates=50):
    """SMM's own simulations move it by one standard error over the root of their number."""
    table = result.summary()
    assert_allclose((table["estimate"] - estimate) / sd, 0, atol=3 / replicates**0.5)
    assert_allclose(table["sd"], sd * np.sqrt(1 + 1 / replicates), rtol=0.15)


@pytest.mark.slow
def test_case_4_a_moving_average(small):
    found = case(4)
    theta = np.mean(found["data"][1:] * found["data"][:-1])
    assert_matches(found["result"], theta, np.sqrt((1 + 5 * theta**2 + theta**4) / 999))


@pytest.mark.slow
def test_case_5_a_hidden_chain(small):
    found = case(5)
    y = np.asarray(found["data"] - found["data"].mean())
    p = (1 + 1.25 * (y[1:] @ y[:-1]) / (y @ y)) / 2
    rng = np.random.default_rng(0)
    states = np.cumprod(np.where(rng.random((2000, 2000)) < p, 1, -1), 1)
    y = states + 0.5 * rng.standard_normal(states.shape)
    sd = 1.25 / 2 * np.std((y[:, 1:] * y[:, :-1]).sum(1) / (y**2).sum(1))
    assert_matches(found["result"], p, sd)
    assert "no derivatives" in found["result"].method


@pytest.mark.slow
def test_case_6_is_least_squares(small):
    found = case(6)
    x = np.column_stack([found["x"], found["x"] ** 2])
    sd = np.sqrt(np.diag(np.linalg.inv(x.T @ x)))
    assert_close(found["result"], np.linalg.lstsq(x, found["data"])[0], sd)


@pytest.mark.slow
def test_case_7_inverts_the_moments_of_an_ar2(small):
    def moments(alpha, beta, rho, sigma):
        first = (alpha + rho) / (1 + alpha * rho)
        variance = (1 + alpha * rho) / ((1 - alpha * rho) * (1 - alpha**2) * (1 - rho**2))
        mean = alpha * np.log(alpha * beta) / (1 - alpha)
        return np.array([mean, sigma * variance**0.5, first, (alpha + rho) * first - alpha * rho])

    found, truth = case(7), {"alpha": 0.36, "beta": 0.9, "rho": 0.8, "sigma": 0.02}
    result, saved = found["result"], found["policy"]({"log_z": 0, "log_k": -1.8}, truth)["saved"]
    assert saved == pytest.approx(0.36 * 0.9, rel=1e-3)
    exact = optimize.fsolve(lambda p: moments(*p) - result.statistics, list(truth.values()))
    table = result.summary()
    assert_allclose((table["estimate"] - exact) / table["sd"], 0, atol=3 / 10**0.5)
    assert near(result, truth) and table.loc["alpha", "sd"] < 0.03


@pytest.mark.slow
def test_case_8_inverts_the_odds_of_entry_and_exit():
    result = case(8)["result"]
    cost = -special.logit(result.statistics[["entry", "exit"]]).sum()
    estimate, sd = result.summary().loc["entry_cost", ["estimate", "sd"]]
    assert estimate == pytest.approx(cost, abs=0.3 * sd)
    assert near(result, {"profit": 0.2, "entry_cost": 2.0})


@pytest.mark.slow
def test_case_9_reads_patience_from_the_growth_of_consumption(small):
    found, p = case(9), {"beta": 0.96}
    result, drift = found["result"], 0.02 + np.log(np.linspace(0.99, 0.9, 21)[:14])
    policy = found["solver"].solve(found["problem"], p)
    panel = policy.simulate(jax.random.key(1), p, 15, agents=20, shocks=True)
    exact = np.log(0.96) + drift + 0.1 * panel["return"][:, :-1]
    assert_allclose(np.diff(np.log(panel["c"])), exact, atol=1e-4)
    # The mean shock of SMM's own simulations cancels between two estimates.
    other = result.origin.rebuild().infer(statistics=result.statistics - 0.02)
    assert_allclose(other.summary()["estimate"], result.summary()["estimate"] / np.exp(0.02), 1e-5)
    assert_allclose(result.summary()["sd"], 0.96 * 0.1 * np.sqrt(1.02 / (200 * 14)), rtol=0.15)
    assert near(result, p)
    assert "no derivatives" not in result.method


@pytest.mark.slow
def test_case_10_learns_the_law_of_motion_of_capital(small):
    found, p = case(10), {"beta": 0.92}
    panel = found["policy"].simulate(jax.random.key(0), p, 20, agents=10)
    believed = found["policy"].forecast_path(panel, p)["log_K"]
    exact = np.log(0.36 * 0.92) + panel["log_z"][0] + 0.36 * believed
    assert_allclose(believed[1:], exact[:-1], atol=2e-3)
    assert_allclose(panel["saved"], 0.92, rtol=1e-3)
    assert near(found["result"], {"beta": 0.95})


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda e, a: math.log(a) + e, "cannot trace"),
        (lambda e, a: max(a, 0) + e, "cannot trace"),
        (lambda e, a: e[e > a], "cannot trace"),
        (lambda e, a: e.__setitem__(0, a), ".at["),
        (lambda e, a: jax.lax.scan(lambda c, x: (c + a * e,) * 2, 0.0, e)[1], "float64[20]"),
        (lambda e, a: a + e + np.random.normal(size=20), "unseeded"),
    ],
)
def test_the_guides_mistakes_are_caught(mistake, words):
    model = ss.Model(
        {"a": dist.Uniform(1, 2)},
        lambda key, p: mistake(jax.random.normal(key, (20,)), p["a"]),
        lambda y: {"mean": y.mean()},
    )
    table = ss.check(model, 30, progress=False).table
    assert words in table.query("status == 'error'")["finding"].item()


@pytest.mark.slow
def test_the_site_builds_without_a_warning_and_needs_no_network(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-qW", "-D", "nb_execution_mode=off"]
    subprocess.run([*command, ROOT / "docs", site := tmp_path / "html"], check=True)
    pages = {page: page.read_text("utf-8") for page in site.rglob("*.html")}
    assert "<math" in pages[site / "estimators.html"]
    api = pages[site / "api" / "estimators.html"]
    assert "Jiang" in api and re.findall(r'id="sbi_struct.NNE\.(\w+)"', api) == ["fit"]
    assert not re.search(r"<(script|link|img)[^>]*(src|href)=.http", "".join(pages.values()))


def test_the_page_on_warnings_lists_the_codes_in_the_source():
    files = (file for name in ("sbi_struct", "simulators") for file in (ROOT / name).rglob("*.py"))
    source = "".join(file.read_text("utf-8") for file in files)
    given = re.findall(r'(?:\bNotice\(\s*|\bcode=)"([^"]*)"', source)
    cells = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.M)
    listed = re.findall(r"`(.*?)`", "".join(cells))
    assert given and sorted(listed) == sorted(set(given))


def test_every_work_that_is_cited_is_among_the_references():
    listed = (ROOT / "docs" / "references.md").read_text("utf-8")
    for file in (*PAGES, *(ROOT / "sbi_struct").rglob("*.py")):
        text = file.read_text("utf-8").replace(listed, "")
        for name, year in re.findall(r"([A-Z]\w+)(?: et al\.|'s)?\s\((\d{4})[),]", text):
            assert re.search(rf"{name}.*\({year}\)", listed), (file.name, name, year)


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            text = (page.parent / (target or page.name)).read_text("utf-8", "replace")
            headings = re.findall(r"^#+ (.*)", text, re.M)
            anchors = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
            assert not anchor or anchor in anchors, (page.name, target, anchor)
