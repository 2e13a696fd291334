"""This folder reads users' files and frames into typed columns, and turns dates and visits into intervals.
Nothing here knows of formulas or fits."""
