"""A 500-replication volatility study with the emulator, against simulating at every step."""

import jax
import numpy as np
from common import TRUTHS, header, row, start, timed

import sbi_struct as ss
import simulators

REPLICATIONS, EXACT_REPLICATIONS = 500, 3


def main():
    from known import gaps

    start()
    truth, model = TRUTHS["stochastic_volatility"], simulators.stochastic_volatility()
    fit, fitting = timed(ss.NeuralMSM().fit, model)
    study, studying = timed(ss.coverage, fit, truth, REPLICATIONS)
    print(study)

    exact, exact_fitting = timed(ss.NeuralMSM(exact=True).fit, model)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds) if "/compile/" in event else None
    )
    times, differences = [], []
    for i in range(EXACT_REPLICATIONS):
        dataset = {"statistics": study.statistics.loc[i], "seed": study.seeds[i]}
        compiling.clear()
        result, seconds = timed(exact.infer, **dataset)
        times.append(seconds - sum(compiling))  # a long study would compile only once
        table = result.summary()
        emulated, _ = timed(fit.infer, **dataset)
        differences.append(gaps(emulated, table["estimate"].to_numpy(), table["sd"].to_numpy()))

    ours, theirs = fitting + studying, exact_fitting + REPLICATIONS * np.mean(times)
    header("Study", "Simulation and training", "Replications", "In all")
    row("emulated", f"{fitting:.0f} s", f"{studying:.0f} s", f"{ours:.0f} s")
    each = ", ".join(f"{seconds:.0f}" for seconds in times)
    row("exact", f"{exact_fitting:.0f} s", f"{each} s each", f"{theirs:,.0f} s, extrapolated")
    worst = np.abs(differences).max((0, 2))
    print(f"\nRatio: {theirs / ours:.0f}.")
    print(f"The two posteriors differ by at most {worst[0]:.2f} sds in mean, {worst[1]:.0%} in sd.")


if __name__ == "__main__":
    main()
