"""A cure model reports whether the data show a plateau, the share cured, and the odds of being susceptible."""
