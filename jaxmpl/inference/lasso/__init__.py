"""This folder has the lasso and the elastic net: their columns, their Newton step, their path, and the choice on it.

The engine fits the baseline to each trial of the coefficients, and gives the derivatives.
"""
