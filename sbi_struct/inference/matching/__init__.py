"""Point estimation by matching moments, shared by SMM, moment networks and GP surrogates.

An estimator supplies a `MomentMap`. `Search` minimizes the criterion on it, `standard_errors`
applies the formulas of `inference/gmm.py`, and `backend` turns the outcome into an answer.
"""
