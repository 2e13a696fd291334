"""This folder holds the bases of the baseline hazard, their roughness penalties, and the rules that place knots.
Each basis has a file of its own, and all of it is pure JAX."""
