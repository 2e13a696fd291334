"""One module for each kind of file. Each finds the table in it, as a `Sheet`,
and leaves what its columns hold to be decided in the same way for all."""
