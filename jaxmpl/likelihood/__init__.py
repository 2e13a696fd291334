"""Observations, the likelihood of one row, the design that turns parameters into rows, the score, the information
and the penalties. This is pure JAX. It names no law, and nothing here searches for an estimate."""
