"""This folder checks every fresh fit: whether it failed, and whether its answers come from the data.

`review.py` runs the checks in order.
"""
