"""These laws have several transitions: competing risks, and illness and death."""
