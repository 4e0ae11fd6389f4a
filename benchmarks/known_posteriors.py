"""Each backend at its defaults against exact posteriors, on datasets drawn from the prior."""

import argparse

import jax
import numpy as np
from common import header, row, start

import sbi_struct as ss


def main():
    import known

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=20)
    count = parser.parse_args().datasets
    start()
    header(
        "Model",
        "Backend",
        "Mean: RMS, worst (sds)",
        "SD: RMS, worst",
        "Within 0.25 and 20%",
    )
    for name in ("normal", "ar1"):
        model = getattr(known, name)()
        truths = ss.simulate(model, count, seed=1, progress=False).parameters.to_dict("records")
        datasets = [np.asarray(model.simulate(jax.random.key(i), p)) for i, p in enumerate(truths)]
        exact = [getattr(known, f"{name}_posterior")(y) for y in datasets]
        for backend in known.BACKENDS:
            fit = getattr(ss, backend)().fit(model, progress=False)
            results = [fit.infer(y, seed, progress=False) for seed, y in enumerate(datasets)]
            gaps = np.abs([known.gaps(r, *e) for r, e in zip(results, exact, strict=True)])
            rms, worst = np.sqrt(np.mean(gaps**2, (0, 2))), gaps.max((0, 2))
            within = (gaps.max(2) < [0.25, 0.2]).all(1).sum()
            row(
                name,
                backend,
                f"{rms[0]:.2f}, {worst[0]:.2f}",
                f"{rms[1]:.0%}, {worst[1]:.0%}",
                f"{within} of {count}",
            )


if __name__ == "__main__":
    main()
