"""Numerical methods that know no economics and no estimator."""
