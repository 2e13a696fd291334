"""A model with a frailty reports an interval and a test for its variance, and the posterior of each cluster."""
