"""Running the engine on concrete data: `solve`, refits, and the padding that lets many fits share one program."""
