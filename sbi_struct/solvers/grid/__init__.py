"""Solving a Bellman equation on a grid, at one parameter value."""
