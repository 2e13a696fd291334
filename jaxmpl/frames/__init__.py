"""This folder turns a data frame and a formula into arrays, with every check on the way in.
It reads both the rows of a fit and the new rows that predictions are made for."""
