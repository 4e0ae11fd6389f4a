"""Errors, options, seeds, compilation, progress, worker processes and the file format."""
