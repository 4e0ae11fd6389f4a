"""Policy nets that solve a dynamic model once for all parameter values."""

from sbi_struct.solvers.euler import EulerSolver
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problem import EulerProblem

__all__ = ["EulerProblem", "EulerSolver", "Policy"]
