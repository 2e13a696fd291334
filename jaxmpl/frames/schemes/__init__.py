"""This folder reads events that were seen only indirectly, as the scenarios of `laws/scenarios.py`."""
