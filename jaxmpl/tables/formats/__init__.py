"""This folder holds the reader of each kind of file. Each finds the table in its file, as a `Sheet`,
and leaves what the columns hold to be decided in the same way for all."""
