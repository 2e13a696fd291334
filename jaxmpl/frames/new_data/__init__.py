"""This folder reads what a fitted model is given afterwards, just as the fit read its own rows:
subjects to predict for, populations to average over, and markers to test."""
