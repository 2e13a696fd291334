"""The `jaxmpl` command. `app.py` declares the options, and each subcommand has a file.
The others hold what they share: inputs, outputs and messages."""
