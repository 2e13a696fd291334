"""A table as its formats take it."""

from typing import NamedTuple


class Cells(NamedTuple):
    """Text with no control character."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]

    @property
    def are_words(self) -> list[bool]:
        """Such columns are set to the left, and figures to the right."""
        return [index == 0 or name == "Level" for index, name in enumerate(self.header)]
