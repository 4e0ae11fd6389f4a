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
        table, emulated = result.summary(0.9), timed(fit.infer, **dataset)[0]
        widths = [one.eval("upper - lower") for one in (emulated.summary(0.9), table)]
        moments = gaps(emulated, table["estimate"].to_numpy(), table["sd"].to_numpy())
        differences.append([*moments, widths[0] / widths[1] - 1])

    ours, theirs = fitting + studying, exact_fitting + REPLICATIONS * np.mean(times)
    header("Study", "Simulation and training", "Replications", "In all")
    row("emulated", f"{fitting:.0f} s", f"{studying:.0f} s", f"{ours:.0f} s")
    each = ", ".join(f"{seconds:.0f}" for seconds in times)
    row("exact", f"{exact_fitting:.0f} s", f"{each} s each", f"{theirs:,.0f} s, extrapolated")
    print(f"\nRatio: {theirs / ours:.0f}.")
    header("Emulated against exact, by dataset", "Mean (sds)", "SD", "90% width")
    for name, (shift, *stretches) in zip(truth, np.transpose(differences), strict=True):
        shares = (", ".join(f"{one:+.0%}" for one in stretch) for stretch in stretches)
        row(name, ", ".join(f"{one:+.2f}" for one in shift), *shares)


if __name__ == "__main__":
    main()
