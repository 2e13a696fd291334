"""The model as the paper states it: observations, families, each row's likelihood and its derivatives,
penalties and curves. Pure JAX, and nothing here searches for an estimate."""
