"""Shared frailties: their distributions, the quadrature that integrates them out, and the likelihood of clusters.
Given its frailty, a row has the ordinary likelihood."""
