"""NPE against sbi's default NPE on the same simulations: held-out log density, and time.

Install the peer with `pip install torch==2.13.0`, then `pip install sbi`.
"""

import argparse
import contextlib
import sys
import tempfile
import time

import jax
import numpy as np
from common import header, row, start, timed

import sbi_struct as ss
import simulators

MODELS = ["stochastic_volatility", "consumer_search"]
TRAINING, HELD_OUT, DRAWS = 60_000, 2000, 200


def peer(model, runs, held_out):
    """Log densities, after scaling up for what sbi's flow puts outside the prior, and the time."""
    import torch
    from sbi.inference import NPE
    from sbi.utils import BoxUniform

    def tensor(frame):
        return torch.tensor(np.asarray(frame), dtype=torch.float32)

    torch.manual_seed(0)
    space = model.space
    # It logs to the working folder, and prints each epoch.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        began, trainer = time.perf_counter(), NPE(BoxUniform(*tensor(space.bounds)))
        with contextlib.redirect_stdout(sys.stderr):
            flow = trainer.append_simulations(
                tensor(runs.parameters), tensor(runs.statistics)
            ).train()
        seconds = time.perf_counter() - began
    with torch.no_grad():
        x = tensor(held_out.statistics)
        density = flow.log_prob(tensor(held_out.parameters)[None], x)[0].numpy()
        draws = flow.sample((DRAWS,), x).numpy().astype(float)
    inside = space.contains(draws.reshape(-1, draws.shape[-1])).reshape(DRAWS, -1).mean(0)
    return density - np.log(inside.clip(1 / DRAWS)), seconds


def main():
    import sbi

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    names = parser.parse_args().models
    start()
    header(
        "Model", "Our density", f"sbi {sbi.__version__}", "Difference", "Our time", "Its", "Ratio"
    )
    for name in names:
        model = getattr(simulators, name)()
        runs, held_out = (
            timed(ss.simulate, model, n, seed)[0] for seed, n in enumerate([TRAINING, HELD_OUT])
        )
        fit, seconds = timed(ss.NPE().fit, model, runs)
        ours, (theirs, its) = fit.log_prob(held_out), peer(model, runs, held_out)
        gap = ours - theirs
        row(
            name,
            f"{ours.mean():.2f}",
            f"{np.nanmean(theirs):.2f}",
            f"{gap.mean():+.2f} ({gap.sem():.2f}); median {gap.median():+.2f}",
            f"{seconds:.1f} s",
            f"{its:.0f} s",
            f"{its / seconds:.0f}x",
        )
        jax.clear_caches()


if __name__ == "__main__":
    main()
