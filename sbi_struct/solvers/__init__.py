"""Solving a dynamic model: by nets, once for all parameter values, or on a grid, for one."""

from sbi_struct.solvers.grid.solver import GridSolver
from sbi_struct.solvers.neural.solver import BellmanSolver, EulerSolver
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import BellmanProblem, EulerProblem
from sbi_struct.solvers.problems.chains import Choice, Discrete, MarkovChain, rouwenhorst, tauchen
from sbi_struct.solvers.problems.region import LogRange
from sbi_struct.solvers.problems.smoothing import indicator, positive_part
from sbi_struct.solvers.solver import Solver
from sbi_struct.solvers.traced import TracedSolver

__all__ = [
    "BellmanProblem",
    "BellmanSolver",
    "Choice",
    "Discrete",
    "EulerProblem",
    "EulerSolver",
    "GridSolver",
    "LogRange",
    "MarkovChain",
    "Policy",
    "Solver",
    "TracedSolver",
    "indicator",
    "positive_part",
    "rouwenhorst",
    "tauchen",
]
