"""The `jaxmpl` command. `app.py` declares the options, and each subcommand has a file of its own name.
The other files read the commands' inputs, and write their outputs and messages."""
