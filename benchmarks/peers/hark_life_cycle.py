"""Carroll's life cycle in HARK, with its default equiprobable nodes."""

import numpy as np
from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType
from HARK.distributions import DiscreteDistribution

from simulators._life_cycle import FIRST_ASSETS, UNEMPLOYMENT, R

YEARS, SIMULATED_YEARS = 65, 36


def consumers(
    profile: dict[str, np.ndarray], p: dict[str, float], households: int, points: int, nodes: int
) -> IndShockConsumerType:
    rows = {name: values[:YEARS] for name, values in profile.items()}
    agent = IndShockConsumerType(
        T_cycle=YEARS,
        CRRA=p["rho"],
        DiscFac=list(p["beta"] * rows["discount"] * rows["survival"]),
        Rfree=[R] * YEARS,
        LivPrb=[1.0] * YEARS,
        PermGroFac=list(rows["growth"]),
        PermShkStd=list(rows["permanent_sd"]),
        TranShkStd=list(rows["transitory_sd"]),
        UnempPrb=UNEMPLOYMENT,
        IncUnemp=0.0,
        UnempPrbRet=0.0,
        T_retire=int(np.sum(rows["transitory_sd"] > 0)),
        PermShkCount=nodes,
        TranShkCount=nodes,
        aXtraCount=points,
        AgentCount=households,
        T_sim=SIMULATED_YEARS,
        NewbornTransShk=True,
        verbose=0,
    )
    agent.check_restrictions = lambda: None  # which takes the discount factor for one number
    agent.del_from_time_inv("DiscFac")
    agent.add_to_time_vary("DiscFac")
    agent.kNrmInitDstn = DiscreteDistribution(np.full(3, 1 / 3), np.array(FIRST_ASSETS))
    agent.track_vars = ["bNrm"]
    return agent


def medians(agent: IndShockConsumerType) -> np.ndarray:
    """Solve and simulate, and give median wealth in seven groups of ages."""
    agent.solve()
    agent.initialize_sim()
    agent.simulate()
    return np.median(agent.history["bNrm"][1:].reshape(7, -1), 1)
