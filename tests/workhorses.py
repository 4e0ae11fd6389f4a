"""Workhorse models for tests and benchmarks, and plain NumPy solutions to check them against."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

import sbi_struct as ss
from sbi_struct.solvers import BellmanProblem, Choice, Discrete, EulerProblem, LogRange

RUST = {"replacement_cost": 10.075, "maintenance_cost": 2.293}  # Table IX, group 4
RUST_RISES = np.array([1682, 2555, 55]) / 4292


def bus_hazards(replacement_cost, maintenance_cost, rises=RUST_RISES):
    """The chance of replacement in each bin, from the expected value of keeping the engine."""
    x, move = np.arange(90), np.zeros((90, 90))
    for rise, chance in enumerate(rises):
        np.add.at(move, (x, np.minimum(x + rise, 89)), chance)
    EV = np.zeros(90)
    for _ in range(15):
        keep, replace = (
            -0.001 * maintenance_cost * x + 0.9999 * EV,
            0.9999 * EV[0] - replacement_cost,
        )
        hazard = special.expit(replace - keep)
        slope = 0.9999 * (move * (1 - hazard) + np.outer(move @ hazard, x == 0))
        EV += np.linalg.solve(np.eye(90) - slope, move @ np.logaddexp(keep, replace) - EV)
    return hazard


def bus_posterior(data, ranges, points=60):
    """The mean and sd of the exact posterior under a flat prior, by the nested fixed point."""
    counts = np.zeros((2, 90))
    np.add.at(counts, (data["replaced"].astype(int), data["mileage_bin"].astype(int)), 1)
    axes = [np.linspace(*ends, 2 * points + 1)[1::2] for ends in ranges.values()]
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    hazards = np.array([bus_hazards(*one) for one in grid])
    weights = special.softmax(np.log(hazards) @ counts[1] + np.log1p(-hazards) @ counts[0])
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


def life_cycle_consumption(profile, beta, rho):
    """Carroll's endogenous grid. It gives `consumption(index of age, m)`."""
    z, w = np.polynomial.hermite_e.hermegauss(9)
    a, knots = np.geomspace(1e-6, 1e3, 1500)[:, None], [(np.array([0, 1e4]),) * 2]
    u, v, job = (one.ravel() for one in np.meshgrid(z, z, [0, 1], indexing="ij"))
    chances = np.einsum("i,j,k", w, w, [0.005, 0.995]).ravel() / w.sum() ** 2
    for t in reversed(range(65)):
        row = {name: values[t] for name, values in profile.items()}
        growth = row["growth"] * np.exp(row["permanent_sd"] * (u - row["permanent_sd"] / 2))
        y = job * np.exp(row["transitory_sd"] * (v - row["transitory_sd"] / 2)) / 0.995
        c_next = np.interp(1.03 * a / growth + (y if row["transitory_sd"] else 1), *knots[0])
        discount = beta * row["discount"] * row["survival"]
        c = (discount * 1.03 * (growth * c_next) ** -rho @ chances) ** (-1 / rho)
        knots.insert(0, (np.append(0, a[:, 0] + c), np.append(0, c)))
    return lambda t, m: np.interp(m, *knots[t])


# ---- Work or retire, and save: the model of Iskhakov, Jørgensen, Rust and Schjerning (2017)

RETIREMENT_PARAMS = {"disutility": 0.35, "scale": 0.2}
CRRA, PATIENCE, GROSS_RETURN, WAGE_SD = 1.95, 1 / 1.05, 1.05, 0.35


def _retirement_transition(s, c, e, p):
    age = s["age"] + 1
    wage = jnp.exp(0.75 + 0.04 * age - 0.0002 * age**2 + WAGE_SD * e["wage"])
    wealth = GROSS_RETURN * (s["wealth"] - c["c"]) + c["work"] * wage
    return {"wealth": wealth, "retired": 1 - c["work"]}


RETIREMENT = BellmanProblem(
    parameters={"disutility": (0.2, 0.5), "scale": (0.1, 0.4)},
    ages=range(20, 45),
    states={"retired": Discrete([0, 1]), "wealth": LogRange(0.05, 400)},
    controls=lambda s, p: {
        "work": Choice([0, 1], p["scale"], feasible=[True, s["retired"] == 0]),
        "c": (0, s["wealth"]),
    },
    binding={"c": "upper"},
    shocks=["wage"],
    transition=_retirement_transition,
    reward=lambda s, c, p: (c["c"] ** (1 - CRRA) - 1) / (1 - CRRA) - p["disutility"] * c["work"],
    discount=PATIENCE,
    initial=lambda key, p: {"retired": 0, "wealth": 5 + 25 * jax.random.uniform(key)},
)


# ---- A life cycle with seven states beside age, which no grid here can hold

PERSISTENCE = {"wage": 0.95, "partner": 0.8, "rate": 0.7, "needs": 0.6, "health": 0.9}
INNOVATIONS = {"wage": 0.1, "partner": 0.15, "rate": 0.01, "needs": 0.05, "health": 0.15}
FAMILY_AGES = np.arange(25, 76)
FAMILY_RANGES = {"beta": (0.94, 0.98), "gamma": (1.5, 3.0)}


def _spread(name):
    return INNOVATIONS[name] / np.sqrt(1 - PERSISTENCE[name] ** 2)


def family_income(s):
    """Two earners' pay, or a pension, after medical bills that grow with age."""
    pay = s["pay"] * (0.6 * jnp.exp(s["wage"]) + 0.4 * jnp.exp(s["partner"]))
    gross = jnp.exp(s["ability"]) * (pay + s["pension"])
    return gross * jnp.exp(-s["bills"] * jnp.exp(s["health"]))


def family_cash(s):
    return 1.03 * jnp.exp(s["rate"]) * s["assets"] + family_income(s)


def _family_transition(s, c, e, p):
    moved = {k: PERSISTENCE[k] * s[k] + INNOVATIONS[k] * e[k] for k in PERSISTENCE}
    return moved | {"assets": c["saved"]}


def _family_residual(s, c, s_next, c_next, p):
    c_growth = (family_cash(s_next) - c_next["saved"]) / (family_cash(s) - c["saved"])
    log_payoff = s_next["rate"] + s_next["needs"] - s["needs"] - p["gamma"] * jnp.log(c_growth)
    return {"saved": p["beta"] * 1.03 * jnp.exp(log_payoff) - 1}


def _family_initial(key, p):
    *normals, ability = jax.random.normal(key, (len(PERSISTENCE) + 1,))
    s = {name: 0.7 * _spread(name) * z for name, z in zip(PERSISTENCE, normals, strict=True)}
    return s | {"assets": 0.3, "ability": 0.3 * jnp.tanh(ability)}


FAMILY = EulerProblem(
    parameters=FAMILY_RANGES,
    ages=FAMILY_AGES,
    profiles={
        "pay": (FAMILY_AGES < 65)
        * np.exp(0.02 * (FAMILY_AGES - 25) - 4e-4 * (FAMILY_AGES - 25) ** 2),
        "pension": 0.6 * (FAMILY_AGES >= 65),
        "bills": 0.02 * np.exp(0.04 * (FAMILY_AGES - 25)),
    },
    states={"assets": LogRange(0, 60, unit=0.5), "ability": (-0.3, 0.3)}
    | {name: (-6 * _spread(name), 6 * _spread(name)) for name in PERSISTENCE},
    permanent=["ability"],
    controls=lambda s, p: {"saved": (0, family_cash(s))},
    binding={"saved": "lower"},
    shocks=list(PERSISTENCE),
    transition=_family_transition,
    residual=_family_residual,
    terminal_controls=lambda s, p: {"saved": 0},
    initial=_family_initial,
)


def family_model(policy, families=300):
    """Wealth by decade of age, and how smooth consumption is, in a panel of whole lives."""

    def simulate(key, p):
        lives = policy.simulate(key, p, len(FAMILY_AGES), agents=families)
        return {
            "assets": lives["assets"],
            "c": family_cash(lives | FAMILY.profiles) - lives["saved"],
        }

    def summarize(data):
        growth = jnp.diff(jnp.log(data["c"]))[:, :39]
        return {
            "assets": data["assets"][:, 1:].reshape(families, 5, 10).mean((0, 2)),
            "growth": jnp.stack([growth.mean(), growth.std()]),
        }

    prior = {name: dist.Uniform(*ends) for name, ends in FAMILY_RANGES.items()}
    return ss.Model(prior, simulate, summarize)
