"""Solving and estimating in turn, within shrinking bounds (Duarte and Fonseca 2026)."""
