"""Start-up, simulation and repeated inference, each beside its peer or its target, in one run.

A shared machine's speed drifts, so the two sides of a ratio take turns, and medians are reported.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import volatility_numba
from common import TRUTHS, header, row, start, timed

import sbi_struct as ss
import simulators

SIMULATIONS, TURNS = 200_000, 7
ESTIMATORS = ("NNE", "NPE", "NeuralMSM", "GPSurrogate", "SMM", "MomentNetworks")


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def in_turns(*functions, turns=TURNS):
    return np.median([[seconds(one) for one in functions] for _ in range(turns)], axis=0)


def process(script):
    def run():
        plain = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", script]
            subprocess.run(command, cwd=folder, env=plain, check=True, capture_output=True)

    return run


def simulation():
    model, truth = simulators.stochastic_volatility(), TRUTHS["stochastic_volatility"]
    y, theirs = np.asarray(model.simulate(jax.random.key(0), truth)), np.empty(11)
    volatility_numba.summarize(y, theirs)
    np.testing.assert_allclose(theirs, np.hstack(list(model.summarize(y).values())), atol=1e-4)
    runs = timed(ss.simulate, model, SIMULATIONS)[0]
    parameters = runs.parameters.to_numpy()
    medians = [
        np.median(one, 0) for one in (volatility_numba.simulate(parameters), runs.statistics)
    ]
    np.testing.assert_allclose(*medians, atol=0.01)
    times = in_turns(
        lambda: timed(ss.simulate, model, SIMULATIONS),
        lambda: volatility_numba.simulate(parameters),
    )
    cells = (f"{1e6 * one / SIMULATIONS:.1f} µs" for one in times)
    row("A volatility dataset and its statistics", "Numba", *cells, f"{np.divide(*times):.2f}", 1)


def start_up(readme):
    compileall.compile_dir(Path(ss.__file__).parent, quiet=1)  # as pip does on installing
    times = in_turns(process("import sbi_struct"), process("import jax, numpyro, pandas"))
    cells = (f"{one:.2f} s" for one in times)
    row("`import sbi_struct`", "JAX, NumPyro, pandas", *cells, f"{np.divide(*times):.2f}", 1.5)
    (cold,) = in_turns(process(readme), turns=3)
    row("The README's first posterior, in a new process", "", f"{cold:.1f} s", "", "", "About 30 s")


def inference(readme):
    exec(readme.split("fit = ")[0], names := {})
    model, compiled = names["model"], []
    datasets = [model.simulate(jax.random.key(i), names["truth"]) for i in range(6)]
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
    )
    header("README model", "`fit`", "First `infer`", "Second", "Median of five", "They compile")
    for name in ESTIMATORS:
        fit, fitting = timed(getattr(ss, name)().fit, model)
        first = timed(fit.infer, datasets[0])[1]
        compiled.clear()
        later = [timed(fit.infer, data)[1] for data in datasets[1:]]
        again = (f"{1e3 * one:,.0f} ms" for one in (later[0], np.median(later)))
        row(f"`{name}`", f"{fitting:.1f} s", f"{first:.1f} s", *again, len(compiled))


def main():
    from manual import ROOT, blocks

    readme = blocks((ROOT / "README.md").read_text("utf-8"))[0]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimators-only", action="store_true")
    start()
    if not parser.parse_args().estimators_only:
        header("Task", "Peer", "Our time", "Its", "Ours over its", "Target, at most")
        simulation()
        start_up(readme)
    inference(readme)


if __name__ == "__main__":
    main()
