"""Swapping names between backticks, such as `tumour size`, for stand-ins that a parser can read, and back again."""

import keyword
import re
import unicodedata

# The first group is a string literal, inside which a backtick means nothing. The second is a name between backticks.
_STRING_OR_QUOTED_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


def without_backticks(text: str) -> tuple[str, dict[str, str]]:
    """Return the text with a Python name in the place of each quoted name, and the name that each stands for."""
    prefix = "quoted"
    while prefix in text:
        prefix += "_"
    stand_ins: dict[str, str] = {}

    def replacement(match: re.Match[str]) -> str:
        string_literal, name = match.groups()
        if string_literal:
            return string_literal
        return stand_ins.setdefault(name, f"{prefix}{len(stand_ins)}")

    plain_text = _STRING_OR_QUOTED_NAME.sub(replacement, text)
    quoted_names = {stand_in: name for name, stand_in in stand_ins.items()}
    return plain_text, quoted_names


def with_backticks(text: str, quoted_names: dict[str, str]) -> str:
    """Undo `without_backticks`. Only the names that need backticks get them back."""

    def replacement(match: re.Match[str]) -> str:
        word = match[0]
        if word not in quoted_names:
            return word
        name = quoted_names[word]
        if _is_python_name(name):
            return name
        return f"`{name}`"

    return re.sub(r"\w+", replacement, text)


def _is_python_name(name: str) -> bool:
    """Return whether Python would read this name as it stands. It would read x² as x2."""
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
