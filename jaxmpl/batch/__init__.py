"""Many fits at once: how they are packed into chunks, scheduled on cores, devices or Dask workers, and collected.
The bootstrap's replicates are one kind of batch."""
