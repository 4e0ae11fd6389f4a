"""Built-in models. Each is a function that returns a `sbi_struct.Model`."""

from simulators._stochastic_volatility import stochastic_volatility
from simulators._brock_mirman import brock_mirman
