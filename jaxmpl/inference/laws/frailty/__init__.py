"""The findings of a model with a frailty: its variance's interval and test, and the posterior of each cluster."""
