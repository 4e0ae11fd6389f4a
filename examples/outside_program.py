"""Estimate a model whose simulator is another program: here, a queue written in awk.

The same pattern serves Fortran, Matlab or Stata. Each call gets a folder of its own, since several
run at once, and a seed from `rng`. Run this again and the stored simulations are reused.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import numpyro.distributions as dist

import sbi_struct as ss

# Reads "seed customers arrival service", and writes each customer's gap and time in the system.
PROGRAM = """{
    srand($1 + 0)
    for (i = 0; i < $2; i++) {
        gap = -log(1 - rand() * 0.9999999) / $3
        stay = (stay > gap ? stay - gap : 0) - log(1 - rand() * 0.9999999) / $4
        print gap, stay > "output.txt"
    }
}"""


def model(customers=1000):
    def simulate(rng, p):
        with tempfile.TemporaryDirectory() as folder:
            line = f"{rng.integers(1, 2**31)} {customers} {p['arrival']} {p['service']}\n"
            Path(folder, "input.txt").write_text(line)
            subprocess.run(["awk", PROGRAM, "input.txt"], cwd=folder, check=True)
            gap, stay = np.loadtxt(Path(folder, "output.txt"), unpack=True)
        return {"gap": gap, "stay": stay}

    def summarize(data):
        return {
            "log_mean_gap": np.log(data["gap"].mean()),
            "log_mean_stay": np.log(data["stay"].mean()),
            "rise": np.diff(data["stay"]).std(),
        }

    prior = {"arrival": dist.Uniform(0.2, 0.9), "service": dist.Uniform(1, 2)}
    return ss.BlackBoxModel(prior, simulate, summarize, timeout=60)


def main(store="queue_runs", simulations=5000):
    queue, truth = model(), {"arrival": 0.6, "service": 1.3}
    print(ss.check(queue, 100))
    fit = ss.NNE().fit(queue, ss.simulate(queue, simulations, store=store))
    print(fit.infer(queue.simulate(np.random.default_rng(0), truth)))
    print("Truth:", truth)


if __name__ == "__main__":
    main(*sys.argv[1:2])
