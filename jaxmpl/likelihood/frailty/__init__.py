"""Shared frailties: their distributions, the quadrature that integrates them out, and the likelihood of clusters.
The likelihood of a row, given its frailty, is that of `row_model.py`."""
