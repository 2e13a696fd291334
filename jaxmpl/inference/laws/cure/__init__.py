"""The findings of a cure model: whether the data show a plateau, the share cured, and the odds of being susceptible."""
