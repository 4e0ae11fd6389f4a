"""The neural net estimator of Wei and Jiang (2024)."""
