"""Batched runs of a model."""
