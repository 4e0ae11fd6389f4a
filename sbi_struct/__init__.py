"""Bayesian simulation-based inference for structural economic models."""

import jax

from sbi_struct import solvers, stats
from sbi_struct.estimators.gp.estimator import GPSurrogate
from sbi_struct.estimators.neural_msm.estimator import NeuralMSM
from sbi_struct.estimators.nne.estimator import NNE
from sbi_struct.model.black_box import BlackBoxModel
from sbi_struct.model.errors import DataError, InferenceWarning, ModelError
from sbi_struct.model.model import Model
from sbi_struct.simulation.run import simulate
from sbi_struct.simulation.simulations import Simulations

jax.config.update("jax_enable_x64", True)
