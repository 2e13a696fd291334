"""What to call a term and each of its columns, and the unit that its ratio is for."""

import collections
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from formulaic.parser.types import Factor, Term

from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.formulas.curved import curve_columns
from jaxmpl.frames.formulas.formula import declared_factors, is_lookup
from jaxmpl.frames.layout import Layout
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import folded


class Named(NamedTuple):
    """A term. `levels` has a text for each of its columns. A factor's reference level has `None` for its column."""

    variable: str
    levels: list[tuple[str, int | None]]
    unit: float = 1.0


class Naming:
    """`labels` maps a column, or a column and one of its levels, to text. `units` maps a column to a step of it."""

    def __init__(self, layout: Layout, labels: Any = None, units: Any = None) -> None:
        for name, given in (("labels", labels), ("units", units)):
            if given is not None and not isinstance(given, Mapping):
                raise DataError(f"`{name}` must be a dict with a column's name for each key, not {given!r}.")
        # A file may give several columns one label.
        uses = collections.Counter(layout.labels.values())
        own = {name: f"{text} ({name})" if uses[text] > 1 else text for name, text in layout.labels.items()}
        self._labels = {_key(key): str(text) for key, text in (own | dict(labels or {})).items()}
        self.units = {folded(name): _checked_unit(name, unit) for name, unit in (units or {}).items()}
        self.scaled: set[str] = set()
        self._columns = layout.columns

    def column(self, name: Any) -> str:
        """A transform with no label of its own, such as `log(nodes)`, shows those of its columns."""
        if _key(name) in self._labels or name in self._columns or not isinstance(name, str):
            return self._labels.get(_key(name), str(name))

        def labelled(found: re.Match[str]) -> str:
            own = found[0].strip("`")
            return self._labels.get(_key(own), found[0]) if own in self._columns else found[0]

        text = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'|(?<![\w.])\w+(?![\w.(]|=[^=])""", labelled, str(name))
        return text if text == str(name) else re.sub(r"^(np\.|I(?=\())", "", text)

    def level(self, name: Any, level: Any) -> str:
        return self._labels.get(_key((name, level)), level_text(level))

    def value(self, name: Any, level: Any) -> str:
        """A level that makes sense by itself: a word as it is, and a number after its column."""
        is_bare = isinstance(level, numbers.Number) and _key((name, level)) not in self._labels
        return f"{self.column(name)} = {level_text(level)}" if is_bare else self.level(name, level)

    def term(self, covariates: Covariates, term: str, flags: Any = ()) -> Named:
        """`flags` names the columns that have only 0 and 1. Such a term reads as a factor."""
        columns, factors, marks = covariates.terms[term], _factors_in(covariates, term), marks_of(covariates, term)
        owners = [owner_of(factor, covariates) for factor in factors]
        variable = self._labels.get(_key(term)) or " × ".join(map(self.column, owners))
        if marks is None:
            return Named(variable, [(covariates.names[column], column) for column in columns])
        known = [covariates.factor_levels().get(factor.expr) for factor in factors]
        if len(factors) == 1 and known[0] is not None:
            coded = {mark: column for (mark,), column in zip(marks, columns, strict=True)}
            levels = [(self.level(owners[0], level), coded.get(f"T.{level}")) for level in known[0]]
            if sum(column is None for _, column in levels) == 1 == len(levels) - len(columns):
                return Named(variable, levels)
        if marks == [(None,)] and term in flags and folded(term) not in self.units:
            texts = ("no", "yes") if term not in covariates.columns else (self.level(term, 0), self.level(term, 1))
            return Named(variable, [(texts[0], None), (texts[1], columns[0])])

        def part(owner: str, mark: str | None, levels: list[Any] | None) -> str | None:
            if mark is None:
                return self.units[folded(owner)][1] if folded(owner) in self.units else None
            found = [level for level in levels or () if mark in (f"T.{level}", str(level))]
            return self.level(owner, found[0]) if found else f"[{mark}]"

        steps = [folded(owner) for owner, mark in zip(owners, marks[0], strict=True) if mark is None]
        self.scaled.update(steps)
        texts_of = [" × ".join(filter(None, map(part, owners, own, known))) for own in marks]
        unit = math.prod(self.units[name][0] for name in steps if name in self.units)
        is_number = marks == [(None,)] and not texts_of[0]
        return Named(variable, list(zip(["per unit"] if is_number else texts_of, columns, strict=True)), unit)

    def coefficients(self, covariates: Covariates, compared: bool = False) -> dict[str, str]:
        """Words for each of the formula's columns. If `compared`, they name a level's reference too."""
        words = {}
        for term in covariates.terms:
            variable, levels, _ = self.term(covariates, term)
            against = "".join(f" against {text}" for text, column in levels if column is None and compared)
            for text, column in levels:
                if column is not None:
                    words[covariates.names[column]] = variable if text == "per unit" else f"{variable}: {text}{against}"
        return words


def refuse_unused_units(namings: list[Naming]) -> None:
    """A unit that scaled nothing would leave the reader with a ratio for another step than they asked for."""
    for name in sorted(namings[0].units.keys() - set().union(*(naming.scaled for naming in namings))):
        raise DataError(f"`units` names {name!r}, but no ratio is for a step in a column of numbers of that name.")


def level_text(level: Any) -> str:
    """A whole number has no decimal point."""
    return f"{level:.10g}" if isinstance(level, float) else str(level)


def _key(key: Any) -> Any:
    return (folded(key[0]), level_text(key[1])) if isinstance(key, tuple) and len(key) == 2 else folded(key)


def _factors_in(covariates: Covariates, term: str) -> list[Factor]:
    parsed = covariates.parsed_terms().get(term)
    return [Factor(term, eval_method="lookup")] if parsed is None else list(parsed.factors)


def marks_of(covariates: Covariates, term: str) -> list[tuple[Any, ...]] | None:
    """For each column, what its name has in brackets after each factor; `None` if a column lacks a factor."""
    pattern = ":".join(rf"{re.escape(factor.expr)}(?:\[(.*)\])?" for factor in _factors_in(covariates, term))
    matches = [re.fullmatch(pattern, covariates.names[column], re.DOTALL) for column in covariates.terms[term]]
    return [match.groups() for match in matches if match] if all(matches) else None


def owner_of(factor: Factor, covariates: Covariates) -> str:
    """The column of `C(column)` or of a spline, or else the factor as it was written."""
    declared = next(iter(declared_factors([Term([factor])], covariates.columns)), factor.expr)
    return declared if is_lookup(factor) else curve_columns(covariates).get(factor.expr, declared)


def _checked_unit(name: Any, unit: Any) -> tuple[float, str]:
    step, *words = unit if isinstance(unit, tuple | list) and unit else (unit,)
    if not (isinstance(step, numbers.Real) and math.isfinite(step) and step != 0) or words[1:]:
        raise DataError(f'The unit of {name!r} must be a number, or one with words, as in (10, "years"); not {unit!r}.')
    return float(step), " ".join(["per", f"{float(step):,.10g}", *map(str, words)])
