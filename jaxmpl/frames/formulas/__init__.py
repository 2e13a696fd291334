"""From the text of a formula to a matrix of covariates: reading it, the Python that it may hold,
and what its transforms learn from the rows."""
