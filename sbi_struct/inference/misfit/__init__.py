"""Data that the model does not fit: testing for it, and estimating in spite of it."""
