"""Point estimation by matching moments, shared by SMM, moment networks and GP surrogates."""
