"""Running a pure function, at once in NumPy or compiled by XLA, and keeping its program on disk.
The errors, array helpers, loops, output files and limits on memory that every other part uses are here too."""
