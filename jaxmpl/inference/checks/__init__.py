"""The checks of every fresh fit: whether it failed, and whether its answers come from the data.
`review.py` runs them in order."""
