"""The estimators that the paper compares with, one to a file; `base.py` and `rowwise.py` hold what they share.
They are written in NumPy, and share no numerical code with the engine."""
