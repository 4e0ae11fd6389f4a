"""Bayesian simulation-based inference for structural economic models."""

import jax as _jax

from sbi_struct import solvers, stats
from sbi_struct.core.compilation import avoid_faulty_fusion as _avoid_faulty_fusion
from sbi_struct.core.devices import prepare_accelerators as _prepare_accelerators
from sbi_struct.core.errors import DataError, InferenceWarning, ModelError
from sbi_struct.core.version import __version__ as __version__
from sbi_struct.diagnostics.bootstrap import bootstrap
from sbi_struct.diagnostics.calibration import calibration
from sbi_struct.diagnostics.check import check
from sbi_struct.diagnostics.counterfactual import counterfactual
from sbi_struct.diagnostics.coverage import coverage
from sbi_struct.diagnostics.coverage_map import coverage_map
from sbi_struct.diagnostics.identification import criterion_surface, identification
from sbi_struct.diagnostics.importance import importance
from sbi_struct.diagnostics.leave_one_out import leave_one_out
from sbi_struct.diagnostics.predictive import predictive_check
from sbi_struct.diagnostics.solver_error import solver_error
from sbi_struct.estimators.estimate import estimate
from sbi_struct.estimators.gp.estimator import GPSurrogate
from sbi_struct.estimators.loading import load
from sbi_struct.estimators.moment_networks.estimator import MomentNetworks
from sbi_struct.estimators.neural_msm.estimator import NeuralMSM
from sbi_struct.estimators.nne.estimator import NNE
from sbi_struct.estimators.npe.estimator import NPE
from sbi_struct.estimators.rounds.loop import solve_and_estimate
from sbi_struct.estimators.smm.estimator import SMM
from sbi_struct.inference.custom import Estimator
from sbi_struct.inference.fit import Fit
from sbi_struct.learning.learn import learn_statistics
from sbi_struct.model.black_box import BlackBoxModel
from sbi_struct.model.frames import as_frame
from sbi_struct.model.model import Model
from sbi_struct.model.sizes import over_sizes
from sbi_struct.reporting import plots
from sbi_struct.reporting.report import report
from sbi_struct.results.comparison import table
from sbi_struct.results.result import Result
from sbi_struct.simulation.run import simulate
from sbi_struct.simulation.simulations import Simulations

_jax.config.update("jax_enable_x64", True)
_avoid_faulty_fusion()
_prepare_accelerators()

__all__ = [
    "NNE",
    "NPE",
    "SMM",
    "BlackBoxModel",
    "DataError",
    "Estimator",
    "Fit",
    "GPSurrogate",
    "InferenceWarning",
    "Model",
    "ModelError",
    "MomentNetworks",
    "NeuralMSM",
    "Result",
    "Simulations",
    "as_frame",
    "bootstrap",
    "calibration",
    "check",
    "counterfactual",
    "coverage",
    "coverage_map",
    "criterion_surface",
    "estimate",
    "identification",
    "importance",
    "learn_statistics",
    "leave_one_out",
    "load",
    "over_sizes",
    "plots",
    "predictive_check",
    "report",
    "simulate",
    "solve_and_estimate",
    "solver_error",
    "solvers",
    "stats",
    "table",
]
