"""A fit as a pure function: it restates a law's likelihood in units of its own, runs the optimizer on it, and returns a
`Solution` with its covariance and its implicit derivatives. It names no law, and pads and compiles nothing."""
