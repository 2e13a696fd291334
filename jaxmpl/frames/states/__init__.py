"""This folder reads a frame for a model of several transitions."""
