"""`solve`: restates the likelihood in units of its own, starts and runs the optimizer on it, and returns a
`Solution` with its covariance and its implicit derivatives. Pure JAX."""
