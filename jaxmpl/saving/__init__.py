"""A fit to a JSON file and back, running no code from the file.
`docs/saving.md` describes the format."""
