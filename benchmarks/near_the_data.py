"""`ss.estimate` and verified fits against exact posteriors, and beside sbi's sequential NPE.

`exact` gives each problem of tests/exact.py a dataset at each seed. `peer` needs another Python
with sbi, which `--python` names: `pip install torch==2.13.0`, then `pip install sbi`. It simulates
by our compiled simulator, in this process.
"""

import argparse
import contextlib
import pickle
import subprocess
import sys
import time

import numpy as np
from common import header, row, start, timed

import sbi_struct as ss
from sbi_struct.simulation.run import simulate_at

ROUNDS, EACH = 5, 1000  # of sbi
# It works in the standard-normal coordinates, as we do, and asks for simulations over a pipe.
SBI = f"""
import os, pickle, sys, time
out, sys.stdout = os.fdopen(os.dup(1), "wb"), open(os.devnull, "w")
import torch
from sbi.inference import NPE
def ask(message):
    pickle.dump(message, out); out.flush()
    return pickle.load(sys.stdin.buffer)
size, observed = pickle.load(sys.stdin.buffer)
torch.manual_seed(0)
proposal = prior = torch.distributions.MultivariateNormal(torch.zeros(size), torch.eye(size))
began, method = time.perf_counter(), NPE(prior, show_progress_bars=False)
for _ in range({ROUNDS}):
    z = proposal.sample(({EACH},))
    net = method.append_simulations(z, torch.tensor(ask(z.tolist())), proposal=proposal).train()
    proposal = method.build_posterior(net).set_default_x(torch.tensor(observed))
ask((proposal.sample((4000,)).tolist(), time.perf_counter() - began))
"""


def against_exact(options):
    from exact import HELD_OUT, PROBLEMS
    from known import gaps

    columns = "Mean: worst (sds)", "SD: worst", "Stated error", "Beyond three of it"
    header("Problem", "Method", *columns, "Simulations", "Time")
    for name in options.problems or PROBLEMS:
        problem = PROBLEMS[name]()
        datasets = [problem.data(seed) for seed in range(options.seeds)]
        posteriors = list(map(problem.posterior, datasets))
        for method in options.methods:
            call, before, fits = ss.estimate, 0, (problem.model,)
            if method != "estimate":  # one fit, which each dataset's `infer` verifies
                # With its determinant, Creel's criterion aims at the Bayesian posterior.
                given = {"log_determinant": True} if method == "NeuralMSM" else {}
                fit = timed(getattr(ss, method)(**given).fit, problem.model)[0]
                call, before, fits = fit.infer, fit.screen.simulations, ()
            budget = {"simulations": options.simulations}
            runs = []
            for seed, (y, known) in enumerate(zip(datasets, posteriors, strict=True)):
                with contextlib.suppress(ss.DataError):
                    runs.append((*timed(call, *fits, y, seed=seed, **budget), known))
            results, seconds, answered = zip(*runs, strict=True)
            pairs, refused = zip(results, answered, strict=True), len(datasets) - len(runs)
            shift, stretch = np.abs([gaps(one, *known) for one, known in pairs]).swapaxes(0, 1)
            stated = np.array([one.error for one in results])
            row(
                f"`{name}`" + ", held out" * (name in HELD_OUT),
                method + f", {refused} refused" * bool(refused),
                f"{shift.max():.2f}",
                f"{stretch.max():.0%}",
                f"{stated.mean():.3f}",
                f"{np.sum(shift > 3 * stated)} of {shift.size}",
                f"{max(one.simulations for one in results) - before:,}",
                f"{np.median(seconds):.1f} s",
            )


def sequential_npe(python, model, observed):
    """Its draws, and its time with that of the simulations."""
    with subprocess.Popen(
        [python, "-W", "ignore", "-c", SBI], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as peer:
        message = model.space.dimension, observed.tolist()
        for number in range(ROUNDS + 1):
            pickle.dump(message, peer.stdin)
            peer.stdin.flush()
            asked = pickle.load(peer.stdout)
            if number < ROUNDS:
                values = model.space.values_of(np.clip(asked, -8, 8))
                message = simulate_at(model, values, number, "peer").statistics.tolist()
        pickle.dump(None, peer.stdin)
    return model.space.values_of(np.clip(asked[0], -8, 8)), asked[1]


def against_peer(options):
    from exact import PAPER_SIZED

    header("Problem", "Ours: mean, sd", "Time", "sbi: mean, sd", "Time", "Times as fast")
    for name in options.problems or PAPER_SIZED:
        problem = PAPER_SIZED[name]()
        mean, sd = problem.posterior(y := problem.data())
        began = time.perf_counter()
        result = ss.estimate(problem.model, y, progress=False)
        ours = result.stacked_draws()[0], time.perf_counter() - began
        theirs, cells = sequential_npe(options.python, problem.model, result.statistics), []
        for draws, seconds in ours, theirs:
            shift, ratio = np.abs(draws.mean(0) - mean) / sd, draws.std(0) / sd
            cells += [f"{shift.max():.2f}, {ratio.max():.2f}", f"{seconds:.1f} s"]
        row(f"`{name}`", *cells, f"{theirs[1] / ours[1]:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["exact", "peer"])
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--methods", nargs="+", default=["estimate"], help="or an estimator's name")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--simulations", type=int, help="the most for each dataset")
    parser.add_argument("--python", default=sys.executable)
    options = parser.parse_args()
    start()
    {"exact": against_exact, "peer": against_peer}[options.study](options)
