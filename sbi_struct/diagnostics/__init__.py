"""Checks on an estimator and on its answers. None asks which estimator it was given."""
