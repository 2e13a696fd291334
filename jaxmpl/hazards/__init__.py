"""One transition: its baseline, its predictor along time and its family, which together give `H(t)` and `h(t)`.
This is pure JAX, and knows nothing of data or of fitting."""
