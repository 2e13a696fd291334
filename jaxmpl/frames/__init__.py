"""From a data frame and a formula to arrays, with every check on the way in:
the rows of a fit, and the new rows that predictions are made for."""
