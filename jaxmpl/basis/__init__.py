"""The bases of the baseline hazard, their roughness, and the placing of knots.
One basis a file. Pure JAX."""
