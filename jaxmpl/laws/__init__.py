"""The kinds of model, with a file or a folder for each, and the public log-likelihoods that choose among them.
A law is pure JAX. What it has to say in tables and text is in `inference/laws/`."""
