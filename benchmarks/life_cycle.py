"""Life cycles: the exact solver against HARK, the nets, and estimates on the SCF.

`peer` needs `pip install econ-ark`. SBI_STRUCT_DATA names a folder with these files, both as
econ-ark/EstimatingMicroDSOPs prepares them:

    life_cycle_profile.csv   the calibration of Carroll and Cagetti, as `life_cycle` takes it
    scf_wealth.csv           wealth_income_ratio, age_group and weight, from the Survey of Consumer
                             Finances
"""

import argparse
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from common import header, mean_and_sd, reference_data, repeated, row, start, timed
from workhorses import FAMILY, FAMILY_RANGES, family_model, life_cycle_consumption

import sbi_struct as ss
import simulators
from simulators import _life_cycle as built_in
from simulators._life_cycle_profile import read_profile

PUBLISHED = {"beta": 1.0049, "rho": 4.86}
HOUSEHOLDS, AGES = 10_000, 36
KEY = jax.random.key(0, impl="philox4x32")


def hark(profile, points, nodes):
    """A function that solves and simulates, and gives the medians and the consumption rules."""
    from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType
    from HARK.distributions import DiscreteDistribution

    rows = {name: values[:65] for name, values in profile.items()}
    agent = IndShockConsumerType(
        T_cycle=65,
        CRRA=PUBLISHED["rho"],
        DiscFac=list(PUBLISHED["beta"] * rows["discount"] * rows["survival"]),
        Rfree=[built_in.R] * 65,
        LivPrb=[1.0] * 65,
        PermGroFac=list(rows["growth"]),
        PermShkStd=list(rows["permanent_sd"]),
        TranShkStd=list(rows["transitory_sd"]),
        UnempPrb=built_in.UNEMPLOYMENT,
        IncUnemp=0.0,
        UnempPrbRet=0.0,
        T_retire=int(np.sum(rows["transitory_sd"] > 0)),
        PermShkCount=nodes,
        TranShkCount=nodes,
        aXtraCount=points,
        AgentCount=HOUSEHOLDS,
        T_sim=AGES,
        NewbornTransShk=True,
        verbose=0,
    )
    agent.check_restrictions = lambda: None  # which takes the discount factor for one number
    agent.del_from_time_inv("DiscFac")
    agent.add_to_time_vary("DiscFac")
    agent.kNrmInitDstn = DiscreteDistribution(np.full(3, 1 / 3), np.array(built_in.FIRST_ASSETS))
    agent.track_vars = ["bNrm"]

    def run():
        agent.solve()
        agent.initialize_sim()
        agent.simulate()
        medians = np.median(agent.history["bNrm"][1:].reshape(7, -1), 1)
        return medians, lambda t, m: agent.solution[t].cFunc(m)

    return run


def peer():
    profile = read_profile(reference_data("life_cycle_profile.csv"))
    problem, exact = built_in.problem(profile), life_cycle_consumption(profile, **PUBLISHED)
    lives = built_in.SOLVER.solve(problem, PUBLISHED).simulate(KEY, None, 66, agents=1000)

    def error(consumption):
        cash = np.asarray(lives["m"]).T
        gaps = [consumption(t, m) / exact(t, m) - 1 for t, m in enumerate(cash)]
        return f"{np.abs(gaps).mean():.1e}"

    header("Solver", "Medians", "Mean error in consumption", "Time")
    for points, nodes in ((48, 7), (96, 15), (96, 27)):
        (medians, consumption), seconds = repeated(hark(profile, points, nodes), times=3)
        name = f"HARK, {points} points and {nodes} nodes"
        row(name, _listed(medians), error(consumption), f"{1e3 * seconds:,.0f} ms")
    for solver in (replace(built_in.SOLVER, points=32, nodes=3), built_in.SOLVER):
        model, policy = (
            built_in.model(profile, HOUSEHOLDS, solver),
            solver.solve(problem, PUBLISHED),
        )
        run = jax.jit(lambda p, model=model: model.summarize(model.simulate(KEY, p))["median"])
        medians, seconds = repeated(run, PUBLISHED)
        found = error(lambda t, m, policy=policy: m - policy({"age": 25 + t, "m": m})["a"])
        name = f"Ours, {solver.points} points and {solver.nodes} nodes"
        row(name, _listed(medians), found, f"{1e3 * seconds:,.0f} ms")
    large = built_in.model(profile, 40 * HOUSEHOLDS)
    medians = jax.jit(lambda: large.summarize(large.simulate(KEY, PUBLISHED))["median"])()
    row("The same, with 400,000 households", _listed(medians), "", "")


def net():
    profile = read_profile(reference_data("life_cycle_profile.csv"))
    policy, seconds = timed(ss.solvers.EulerSolver().solve, built_in.problem(profile))
    print(f"{policy}\n\nTrained in {seconds:.0f} s.")
    rng, errors = np.random.default_rng(0), []
    for seed in range(40):
        p = {name: rng.uniform(*ends) for name, ends in built_in.RANGES.items()}
        lives = jax.device_get(policy.simulate(jax.random.key(seed), p, 66, agents=200))
        exact, cash = life_cycle_consumption(profile, **p), lives["m"].T
        true = np.array([exact(t, m) for t, m in enumerate(cash)])
        errors.append(np.abs((cash - lives["a"].T) / true - 1))
    errors = np.array(errors)
    header("States", "Within 1%", "Median error", "99%", "Largest")
    for name, part in (("All", errors), ("Age 89", errors[:, -2]), ("Age 90", errors[:, -1])):
        row(
            name,
            f"{np.mean(part < 0.01):.1%}",
            *(f"{x:.2%}" for x in np.quantile(part, [0.5, 0.99, 1])),
        )


def scf():
    data, profile = reference_data("scf_wealth.csv"), reference_data("life_cycle_profile.csv")
    medians, covariance = ss.stats.panel_moments(
        data, medians={"median": "wealth_income_ratio"}, weights="weight", by="age_group"
    )
    given = {"statistics": medians, "covariance": covariance}
    print(
        f"The data's medians: {_listed(medians)}. Their sds: {_listed(np.diag(covariance) ** 0.5)}"
    )
    model = simulators.life_cycle(profile)
    runs, seconds = timed(ss.simulate, model, 3000)
    print(f"{len(runs):,} simulations in {seconds:.0f} s.")
    header("Estimator", *built_in.RANGES, "Correlation", "p", "Time")
    results = {}
    for name, estimator in {
        "SMM": ss.SMM(starts=2),
        "MomentNetworks": ss.MomentNetworks(),
        "MomentNetworks, robust": ss.MomentNetworks(robust=True),
        "NNE, robust": ss.NNE(robust=True),
    }.items():
        fit, fitting = timed(estimator.fit, model, 300 if name == "SMM" else runs)
        results[name], inferring = result, _ = timed(fit.infer, **given)
        V = result.answer.covariance
        correlation = f"{V[0, 1] / np.sqrt(V[0, 0] * V[1, 1]):.3f}"
        row(
            name,
            *mean_and_sd(result.summary()),
            correlation,
            f"{result.p_value:.3f}",
            f"{fitting + inferring:.0f} s",
        )
    print(*results.values(), sep="\n\n")

    surface = ss.criterion_surface(
        results["MomentNetworks"], "beta", "rho", target="data", points=121
    )
    Path("output").mkdir(exist_ok=True)
    ss.plots.criterion_surface(surface).savefig("output/life_cycle_ridge.png")
    ridge = surface.iloc[:, ::20]
    header("rho", *(f"{rho:g}" for rho in ridge))
    row("The best beta", *(f"{beta:.3f}" for beta in ridge.idxmin()))
    row("J", *(f"{loss:.0f}" for loss in ridge.min()))


def family():
    policy, seconds = timed(ss.solvers.EulerSolver(simulated=1).solve, FAMILY)
    print(f"{policy}\n\nTrained in {seconds:.0f} s.")
    model = family_model(policy)
    fit, seconds = timed(ss.NNE().fit, model, 5000)
    runs = timed(ss.simulate, model, 200, 1)[0]
    tables = [one.summary() for one in timed(fit.infer_many, statistics=runs.statistics)[0]]
    header("Parameter", "R²", "RMSE", "Mean sd", "95% intervals cover")
    for name in FAMILY_RANGES:
        true = runs.parameters[name].to_numpy()
        estimate, sd, lower, upper = np.array([one.loc[name].iloc[:4] for one in tables]).T
        error, covers = np.mean((estimate - true) ** 2), np.mean((lower <= true) & (true <= upper))
        row(name, f"{1 - error / true.var():.3f}", f"{error**0.5:.2g}", f"{sd.mean():.2g}", covers)
    print(f"\nFitted in {seconds:.0f} s.", *fit.warnings, fit.diagnostics["solver"], sep="\n")


def _listed(values):
    return ", ".join(f"{value:.3f}" for value in values)


if __name__ == "__main__":
    studies = {one.__name__: one for one in (peer, net, scf, family)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    study = studies[parser.parse_args().study]
    start()
    study()
