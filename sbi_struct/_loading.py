"""Opening a saved file."""

import os

from sbi_struct.solvers import storage
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problem import Problem


def load(path: str | os.PathLike[str], model: Problem) -> Policy:
    """What `policy.save` wrote. A file holds no code, so give the problem that was solved."""
    return Policy(model, *storage.load(path, model))
