"""A rule says what a primitive of JAX is in NumPy, with XLA's results for NaN, overflow and indices out of range.
It takes the operands, and each parameter by name, so a parameter that it does not know is a `TypeError`."""
