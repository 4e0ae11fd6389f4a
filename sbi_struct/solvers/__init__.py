"""Solving a dynamic model: by nets, once for all parameter values, or on a grid, for one."""

from sbi_struct.solvers.bellman import BellmanSolver
from sbi_struct.solvers.bellman_problem import BellmanProblem
from sbi_struct.solvers.chains import MarkovChain, tauchen
from sbi_struct.solvers.euler import EulerSolver
from sbi_struct.solvers.euler_problem import EulerProblem
from sbi_struct.solvers.grid import GridSolver
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.smoothing import indicator, positive_part

__all__ = [
    "BellmanProblem",
    "BellmanSolver",
    "EulerProblem",
    "EulerSolver",
    "GridSolver",
    "MarkovChain",
    "Policy",
    "indicator",
    "positive_part",
    "tauchen",
]
