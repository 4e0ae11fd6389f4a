"""The estimators, and the criterion and sampler that they share."""
