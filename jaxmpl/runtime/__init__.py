"""This folder runs a pure function, at once in NumPy or compiled by XLA, and keeps its program on disk.
It also holds the errors, array helpers, loops, output files and limits on memory that every other part uses."""
