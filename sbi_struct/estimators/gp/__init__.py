"""Gaussian-process surrogates of the statistics, with active learning."""
