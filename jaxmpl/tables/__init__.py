"""Reading users' files into typed columns, and turning dates into intervals.
Nothing here knows of formulas or fits."""
