"""Nets from parameters to moments (Duarte and Fonseca 2026)."""
