"""Built-in models. Each is a function that returns a `sbi_struct.Model`.

`firm_moments` and `estimate_firm_dynamics` go with `firm_dynamics`.
"""

from simulators._ar1 import ar1
from simulators._arma import arma
from simulators._brock_mirman import brock_mirman
from simulators._bus_replacement import bus_replacement
from simulators._consumer_search import consumer_search
from simulators._consumption_saving import consumption_saving
from simulators._dsge import dsge
from simulators._firm_data import firm_moments
from simulators._firm_dynamics import estimate_firm_dynamics, firm_dynamics
from simulators._jump_diffusion import jump_diffusion
from simulators._krusell_smith import krusell_smith
from simulators._life_cycle import life_cycle
from simulators._neogrowth import neogrowth
from simulators._normal_mixture import normal_mixture
from simulators._stochastic_volatility import stochastic_volatility

__all__ = [
    "ar1",
    "arma",
    "brock_mirman",
    "bus_replacement",
    "consumer_search",
    "consumption_saving",
    "dsge",
    "estimate_firm_dynamics",
    "firm_dynamics",
    "firm_moments",
    "jump_diffusion",
    "krusell_smith",
    "life_cycle",
    "neogrowth",
    "normal_mixture",
    "stochastic_volatility",
]
