"""This folder has the models of several transitions: competing risks, and illness and death."""
