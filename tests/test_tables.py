import numpy as np
import numpyro.distributions as dist
import pytest

import sbi_struct as ss
from sbi_struct.core.errors import Notice
from sbi_struct.results.answer import Answer

NAME = "<b>_x&%"
WARNING = Notice("prior-edge", "Mind 5%.")


def result(estimates, sds, **fields):
    prior = {name: dist.Normal(0, 1) for name in estimates}
    model = ss.Model(prior, lambda key, p: p["rho"], lambda y: {"y": y})
    answer = Answer(np.array(list(estimates.values())), np.diag(sds) ** 2, **fields)
    return ss.Result("SMM", model, np.zeros(1), answer, {})


@pytest.fixture(scope="module")
def results():
    return {
        "Free": result({"rho": 0.91234, NAME: -12.345}, [0.0123, 1.5], warnings=[WARNING]),
        "A|B": result({"rho": 0.8}, [0.2]),
    }


def test_markdown(results):
    assert ss.table(results, "markdown").splitlines()[:6] == [
        r"|  | Free | A\|B |",
        "| --- | ---: | ---: |",
        "| rho | 0.9123 | 0.8000 |",
        "|  | (0.0123) | (0.2000) |",
        r"| \<b\>\_x\&% | -12.35 |  |",
        "|  | (1.50) |  |",
    ]


def test_latex_shows_names_as_typed_and_keeps_the_warnings(results):
    latex = ss.table(results, "latex", level=0.9)
    assert r"\textless{}b\textgreater{}\_x\&\% & $-$12.35 &  \\" in latex
    assert r" & [0.8921, 0.9326] & [0.4710, 1.1290] \\" in latex
    assert r"Free: Warning: Mind 5\%. {[}prior-edge{]}" in latex and latex.count(
        "{"
    ) == latex.count("}")


def test_a_warning_is_shown_with_its_code(results):
    for shown in (repr(results["Free"]), results["Free"]._repr_html_(), ss.table(results)):
        assert "Mind 5%. [prior-edge]" in shown


def test_one_result_a_list_and_mistakes(results):
    assert "Estimate" in ss.table(results["Free"]) and "(2)" in ss.table(list(results.values()))
    with pytest.raises(ValueError, match="format"):
        ss.table(results, "tex")
    with pytest.raises(TypeError, match="Expected a result"):
        ss.table([])
