"""Solving a dynamic model by nets, once for all parameter values."""
