import base64
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import escape
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from analytic import Linear
from known import LOADINGS, NOISE, linear, quietly
from numpy.testing import assert_allclose
from stored import BELLMAN, FOLDER, MODEL

import sbi_struct as ss
from sbi_struct.results.answer import Answer

NAME, OTHER = "<b>_x&%", r"_$\cost$"
BASE = linear()
AWKWARD = ss.Model(
    {NAME: dist.Uniform(-2, 2), OTHER: dist.Normal(0, 1)},
    lambda key, p: BASE.simulate(key, {"a": p[NAME], "b": p[OTHER]}),
    lambda y: {"<script>": y, "one": 1.0},
)
Y = np.array([0.45, -0.1, 0.2, 1.0])


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def found():
    runs = quietly(ss.simulate, AWKWARD, 300, 5)
    fit = Linear(loadings=LOADINGS, covariance=NOISE, draws=400).of(AWKWARD, runs, 7)
    posterior = quietly(fit.infer, Y, 11, verify=False)
    point = quietly(quietly(ss.SMM().fit, AWKWARD).infer, Y)
    return {
        "<i>Exact": posterior,
        "SMM": point,
        "Coverage": quietly(ss.coverage, fit, {NAME: 0.3, OTHER: 0.1}, 50, 13, verify=False),
        "Calibration": quietly(ss.calibration, fit, 50, verify=False),
        "Predictive": quietly(ss.predictive_check, posterior, 400),
        "Identification": quietly(ss.identification, point, points=7),
    }


def texts(figure):
    figure.canvas.draw()  # which fails on a name that is taken for mathtext
    return {text.get_text() for text in figure.findobj(plt.Text)}


def test_a_posterior_is_drawn_as_its_density_over_the_prior():
    z = scipy.stats.norm.ppf((np.random.default_rng(0).normal(0.3, 0.1, (1, 40_000, 1)) + 1) / 2)
    result = ss.Result("Exact", MODEL, np.zeros(2), Answer.from_z(MODEL.space, z), {})
    (axis,) = ss.plots.posteriors(result).axes
    x, density = axis.lines[0].get_data()
    assert_allclose(density, scipy.stats.norm.pdf(x, 0.3, 0.1), atol=0.15)
    assert axis.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.5, rel=0.1)


def test_every_plot_shows_names_as_typed(found):
    posterior, point = found["<i>Exact"], found["SMM"]
    surface = ss.criterion_surface(point, NAME, OTHER, points=5)
    chains = Answer.from_z(AWKWARD.space, np.random.default_rng(0).normal(size=(2, 99, 2)))
    for figure in [
        ss.plots.posteriors([posterior, point], truth={NAME: 0.3}),
        *(plot(posterior) for plot in (ss.plots.trace, ss.plots.pairs)),
        ss.plots.ranks(ss.Result("Chains", AWKWARD, np.zeros(5), chains, {})),
        ss.plots.coverage(found["Coverage"]),
        ss.plots.calibration(found["Calibration"]),
        ss.plots.minimum_loss(found["Identification"]),
        ss.plots.criterion_surface(surface),
    ]:
        assert all(any(name in text for text in texts(figure)) for name in (NAME, OTHER))
    for figure in (ss.plots.moment_fit(point), ss.plots.predictive_check(found["Predictive"])):
        assert "<script>[3]" in texts(figure)
    for plot, wrong, message in [
        (ss.plots.trace, point, "needs posterior draws"),
        (ss.plots.ranks, posterior, "independent draws"),
        (ss.plots.moment_fit, posterior, "no table of fitted moments"),
        (ss.plots.design, posterior, "GPSurrogate"),
        (lambda result: ss.plots.posteriors(result, truth={"x": 0}), posterior, "truth has 'x'"),
        (ss.plots.coverage, posterior, "ss.coverage"),
        (lambda result: ss.plots.posteriors(result, "x"), posterior, "no 'x'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            plot(wrong)


def test_a_surface_that_misses_the_minimum_shows_no_confidence_region(found):
    def legend(**options):
        surface = ss.criterion_surface(found["SMM"], NAME, OTHER, points=4, **options)
        return texts(ss.plots.criterion_surface(surface))

    assert "Edge of the 95% region" not in legend()
    assert "Edge of the 95% region" in legend(ranges={NAME: (0, 0.6), OTHER: (-0.6, 0)})


def test_failed_studies_and_checks_are_among_the_warnings(found, tmp_path):
    low = replace(found["Coverage"], table=found["Coverage"].table.assign(verdict="too low at 90"))
    narrow = replace(found["Calibration"], joint_verdict="overconfident")
    ss.report([low, narrow, ss.check(AWKWARD, 30, progress=False)], tmp_path / "report.html")
    first = Page((tmp_path / "report.html").read_text("utf-8").split("</section>")[0]).text
    for words in (
        f"'{NAME}' is too low at 90",
        "overconfident for all",
        "'one' is constant",
        "[coverage-off]",
        "[miscalibrated]",
    ):
        assert words in first


def test_policies_and_designs_are_drawn_from_their_values():
    policy = ss.load(FOLDER / "policy-1-grid.zip", BELLMAN)
    (axis,) = ss.plots.policy(policy).axes
    assert [line.get_label() for line in axis.lines] == ["mood = 0", "mood = 1"]
    assert_allclose(axis.lines[0].get_ydata(), 0.4 * 0.8, rtol=0.02)
    assert np.median(ss.plots.policy_errors(policy).axes[0].lines[0].get_ydata()) < -3
    fit = ss.load(FOLDER / "fit-1-GPSurrogate.zip", MODEL)
    drawn = np.concatenate([line.get_xdata() for line in ss.plots.design(fit).axes[0].lines])
    assert_allclose(drawn, fit.diagnostics["design"]["a"])


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def file(found, tmp_path_factory):
    ss.report(found, path := tmp_path_factory.mktemp("report") / "report.html", title="<u>Title")
    assert not plt.get_fignums()
    return path


def test_the_report_stands_alone_and_puts_warnings_first(found, file):
    page = Page(file.read_text("utf-8"))
    assert not {tag for tag, _ in page.tags} & {"b", "i", "u", "script", "link"}
    for tag, attributes in page.tags:
        assert attributes.get("href", "#").startswith("#")
        if tag == "img":
            assert base64.b64decode(attributes["src"].split(",")[1]).startswith(b"\x89PNG")
    assert page.text.index("'one' is constant") < page.text.index(NAME)
    assert "seed 7, runs from ss.simulate with seed 5" in page.text
    for words in ("weighting='optimal'", "seed 11", "seed 13", "draws=400", ss.__version__):
        assert words in page.text
    assert f"Prior of {NAME}Uniform(low=-2" in page.text
    assert NAME in Page(found["SMM"]._repr_html_()).text
    with pytest.raises(TypeError, match="Expected a result"):
        ss.report(AWKWARD, file)


def test_chromium_shows_the_report_without_overflow(file, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    # The report allows no script, so a page around it takes the measurements.
    (tmp_path / "outer.html").write_text(f"""<meta charset="utf-8"><pre id="out"></pre>
        <iframe src="{file.as_uri()}" width="420" onload="const d = this.contentDocument;
        out.textContent = JSON.stringify({{
          images: [...d.images].map(i => i.naturalWidth), first: d.querySelector('h2').innerText,
          spare: d.documentElement.clientWidth - d.documentElement.scrollWidth,
          named: [...d.querySelectorAll('th')].some(c => c.innerText == '{escape(NAME)}'),
        }})"></iframe>""")
    flags = ["headless", "no-first-run", "allow-file-access-from-files", "dump-dom"]
    unwanted = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags += [f"disable-{feature}" for feature in unwanted]
    flags += [f"user-data-dir={tmp_path}/profile", *["no-sandbox"] * (os.geteuid() == 0)]
    command = [browser, *(f"--{flag}" for flag in flags), (tmp_path / "outer.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    seen = json.loads(re.search(r'<pre id="out">(.*?)</pre>', shown)[1])
    assert np.count_nonzero(seen.pop("images")) == 7
    assert seen == {"first": "Warnings", "spare": 0, "named": True}
