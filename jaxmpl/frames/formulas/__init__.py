"""This folder turns the text of a formula into a matrix of covariates. It parses the text, evaluates the Python
inside it, and keeps what the transforms and factors learn from the rows."""
