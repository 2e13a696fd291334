"""This folder gives a model's ratios as a reader meets them: under labels, beside their reference levels, and rounded.
The printed model, the tables and the forest plots are all made from these."""
