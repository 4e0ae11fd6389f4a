"""The options of `NeuralMSM`, which its docstring describes."""

from dataclasses import dataclass
from typing import Literal

from sbi_struct.core.options import check_chains, check_choice, check_count
from sbi_struct.inference.net_options import NetOptions


@dataclass(frozen=True, kw_only=True)
class NeuralMSMOptions(NetOptions):
    moments: Literal["neural", "raw"] = "neural"
    weighting: Literal["cue", "two_step"] = "cue"
    log_determinant: bool = False
    exact: bool = False
    replicates: int | None = None
    check_simulations: int | None = None
    chains: int = 4
    draws: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("moments", self.moments, ("neural", "raw"))
        check_choice("weighting", self.weighting, ("cue", "two_step"))
        check_choice("log_determinant", self.log_determinant, (False, True))
        check_choice("exact", self.exact, (False, True))
        if self.replicates is not None:
            check_count("replicates", self.replicates, least=10)
            if not self.exact:
                raise ValueError("replicates has an effect only with exact=True.")
        if self.check_simulations not in (None, 0):
            check_count("check_simulations, unless 0,", self.check_simulations, least=100)
        check_chains(self.chains, self.draws)

    def simulates_later(self) -> str | None:
        return "exact=False" if self.exact else None
