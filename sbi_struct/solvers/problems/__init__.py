"""How a dynamic model is stated, and how expectations over its shocks are taken."""

from sbi_struct.solvers.problems.bellman import BellmanProblem
from sbi_struct.solvers.problems.euler import EulerProblem
from sbi_struct.solvers.problems.expectations import Quadrature, Rule
from sbi_struct.solvers.problems.problem import Problem
from sbi_struct.solvers.problems.region import Named, Ranges

__all__ = ["BellmanProblem", "EulerProblem", "Named", "Problem", "Quadrature", "Ranges", "Rule"]
