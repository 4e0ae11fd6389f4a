"""Models, priors by name, and the checks on what users pass in."""
