"""Times, beside other libraries and beside another version."""

import compileall
import json
import os
import pickle
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import exact
import jax
import known
import numpy as np
import pandas as pd
from manual import blocks
from workhorses import life_cycle_consumption

import sbi_struct as ss
import simulators
from benchmarks import ROOT
from benchmarks.common import CREEL, listed, reference_data, repeated, timed
from benchmarks.models import AUTOREGRESSION, autoregression
from benchmarks.sections.posteriors import TITLES
from benchmarks.tables import cases, size, table
from simulators import _life_cycle
from simulators._life_cycle_profile import read_profile

RELEASE = "8472eb6"
CARROLL = {"beta": 1.0049, "rho": 4.86}


def _python(*arguments, source=ROOT):
    """What a new process prints, with an empty cache and the packages in `source`."""
    with tempfile.TemporaryDirectory() as folder:
        path = os.pathsep.join([str(source), str(ROOT / "tests")])
        environment = os.environ | {"PYTHONPATH": path, "SBI_STRUCT_CACHE": folder}
        command = [sys.executable, "-P", *map(str, arguments)]
        return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def _in_turns(*functions):
    """Median seconds. A shared machine's speed drifts, so the sides of a ratio take turns."""
    return np.median([[timed(one)[1] for one in functions] for _ in cases(range(5))], 0)


@table(minutes=1.5, alone=True)
def start():
    """From a cold start, with imports."""
    compileall.compile_dir(ROOT / "sbi_struct", quiet=1)  # as pip does on installing
    scripts = {
        "`import jax, numpyro, pandas`": "import jax, numpyro, pandas",
        "`import sbi_struct`": "import sbi_struct",
        "The README's first posterior": blocks((ROOT / "README.md").read_text("utf-8"))[0],
    }
    times = _in_turns(*(partial(_python, "-c", script) for script in scripts.values()))
    demo = timed(_python, ROOT / "examples" / "demo.py", *size([], ["--help"]))[1]
    seconds = [f"{one:.1f} s" for one in (*times, demo)]
    return pd.DataFrame({"Task": [*scripts, "`make demo`"], "Time": seconds})


@table(minutes=1, alone=True)
def estimators():
    """Each estimator at its defaults, on an AR(1)."""
    model, rows = known.ar1(), []
    first, second = (model.simulate(jax.random.key(i), {"rho": 0.7, "sigma": 1.0}) for i in (0, 1))
    for name in cases(known.ESTIMATORS):
        fit, fitting = timed(getattr(ss, name)().fit, model)
        times = [timed(fit.infer, data)[1] for data in (first, second)]
        times.append(repeated(partial(fit.infer, second, verify=False), 3)[1])
        rows.append([f"`{name}`", *(f"{seconds:.3g}" for seconds in (fitting, *times))])
    return pd.DataFrame(rows, columns=["Seconds", "`fit`", "`infer`", "Again", "Unverified"])


@table(minutes=0.7, alone=True)
def numba():
    """A volatility dataset and its 11 statistics, once both sides are compiled."""
    from benchmarks.peers import numba_volatility

    model, count = simulators.stochastic_volatility(), size(200_000, 50_000)
    y = np.asarray(model.simulate(jax.random.key(0), CREEL["stochastic_volatility"]))
    numba_volatility.summarize(y, same := np.empty(11))
    np.testing.assert_allclose(same, np.hstack(list(model.summarize(y).values())), atol=1e-4)
    runs = ss.simulate(model, count)
    theirs = partial(numba_volatility.simulate, runs.parameters.to_numpy())
    np.testing.assert_allclose(np.median(theirs(), 0), np.median(runs.statistics, 0), atol=0.01)
    times = 1e6 * _in_turns(partial(ss.simulate, model, count), theirs) / count
    return pd.DataFrame([[f"{one:.1f} µs" for one in times]], columns=["Ours", "Numba"])


@table(minutes=3.5, alone=True)
def sbi():
    """`ss.estimate` beside sequential NPE, on one dataset of each problem."""
    from benchmarks.peers import sequential_npe

    rounds, each, epochs = size((5, 1000, 2**31 - 1), (2, 200, 1))  # sbi stops early by itself
    rows = []
    for name, build in cases(exact.PAPER_SIZED.items()):
        problem = build()
        mean, sd = problem.posterior(y := problem.data())
        result, ours = timed(ss.estimate, problem.model, y)
        draws, theirs = timed(sequential_npe.draws, problem.model, y, rounds, each, epochs)
        summary, row = result.summary(), [TITLES[name]]
        for means, sds, seconds in (
            (summary["estimate"], summary["sd"], ours),
            (draws.mean(0), draws.std(0), theirs),
        ):
            worst = np.max(np.abs(means - mean) / sd), np.max(sds / sd)
            row += [listed(worst, ".2f"), f"{seconds:.1f} s"]
        rows.append(row)
    return pd.DataFrame(rows, columns=["Problem", "`ss.estimate`", "Time", "sbi", "Time"])


@table(minutes=1, alone=True)
def estimagic():
    """A Monte Carlo study of SMM on an AR(1)."""
    from benchmarks.peers import estimagic_study

    count, covariance = size(500, 2), estimagic_study.true_covariance()

    def ours():
        fit = ss.SMM().fit(autoregression())
        return ss.coverage(fit, AUTOREGRESSION, count).table["coverage_95"]

    estimagic_study.coverage(1, covariance, True)  # which finishes its imports
    studies = {
        "`SMM`": ours,
        "estimagic": partial(estimagic_study.coverage, count, covariance, True),
        "In one step": partial(estimagic_study.coverage, count, covariance, False),
    }
    found = {title: timed(study) for title, study in studies.items()}
    rows = [
        [title, f"{seconds:.0f} s", listed(shares)] for title, (shares, seconds) in found.items()
    ]
    return pd.DataFrame(rows, columns=["", "Time", "95% intervals cover"])


@table(minutes=0.7, alone=True)
def hark():
    """Solving Carroll's life cycle, and simulating its households."""
    from benchmarks.peers import hark_life_cycle

    frame, households = reference_data("life_cycle_profile.csv"), size(10_000, 100)
    profile, key = read_profile(frame), jax.random.key(0, impl="philox4x32")
    policy = _life_cycle.SOLVER.solve(_life_cycle.problem(profile), CARROLL)
    cash = np.asarray(policy.simulate(key, None, 66, agents=1000)["m"]).T
    true = life_cycle_consumption(profile, **CARROLL)

    def row(title, consumption, seconds):
        error = np.abs([consumption(t, m) / true(t, m) - 1 for t, m in enumerate(cash)]).mean()
        return [title, f"{error:.1e}", f"{1000 * seconds:.0f} ms"]

    model = simulators.life_cycle(frame, households=households)
    ours = jax.jit(lambda key, p: model.summarize(model.simulate(key, p)))
    seconds = repeated(partial(ours, key, CARROLL))[1]
    rows = [row("Ours", lambda t, m: m - policy({"age": 25 + t, "m": m})["a"], seconds)]
    for points, nodes in cases([(48, 7), (96, 27)]):
        agent = hark_life_cycle.consumers(profile, CARROLL, households, points, nodes)
        seconds = repeated(partial(hark_life_cycle.medians, agent), 3)[1]
        title = f"HARK, {points} points, {nodes} nodes"
        rows.append(row(title, lambda t, m, agent=agent: agent.solution[t].cFunc(m), seconds))
    return pd.DataFrame(rows, columns=["Solver", "Error", "Time"])


def _tasks(folder):
    """By title, the arguments of `tasks.py`."""

    def posterior(method, name):
        problem, file = exact.PROBLEMS[name](), folder / f"{name}.pickle"
        if not file.exists():
            datasets = [(y, *problem.posterior(y)) for y in map(problem.data, cases(range(2)))]
            file.write_bytes(pickle.dumps(datasets))
        return "posterior", method, name, file

    for name in cases(exact.PAPER_SIZED):
        yield f"`ss.estimate`, {name}", posterior("estimate", name)
    for method in size(known.POSTERIORS, []):
        yield f"`{method}`", posterior(method, "thirty_shares")
    for method in cases(["SMM", "MomentNetworks"]):
        truth = json.dumps(CREEL["stochastic_volatility"])
        yield f"`{method}` study", ("study", method, size(100, 2), truth)
    yield "`EulerSolver`", ("policy",)


@table(minutes=5.5, alone=True)
def checkout():
    """Whole tasks here and in AGAINST, which is a commit or the folder of a clone."""
    against, rows = os.environ.get("AGAINST", RELEASE), []
    clone, commit = (against, "HEAD") if Path(against).is_dir() else (ROOT, against)
    commit = subprocess.check_output(
        ["git", "-C", clone, "rev-parse", "--short", commit], text=True
    )
    commit = commit.strip()
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "-C", clone, "archive", commit])
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        for title, arguments in _tasks(Path(folder)):
            rows.append([title])
            for source in (ROOT, folder):
                printed = _python(ROOT / "benchmarks" / "tasks.py", *arguments, source=source)
                seconds, error = json.loads(printed.splitlines()[-1])
                rows[-1].append(error and f"{seconds:.1f} s; {error}")
    return pd.DataFrame(rows, columns=["Time; error", "This version", commit])
