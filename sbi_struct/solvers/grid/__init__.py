"""Solving a model on a grid, at one parameter value."""
