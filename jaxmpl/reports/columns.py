"""Models' lines, set side by side as the columns of one table."""

import numbers
from typing import Any

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.formulas.curved import curved_terms
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.lines import LAW_KEY, Line, event_lines
from jaxmpl.inference.ratios.naming import Naming, refuse_unused_units
from jaxmpl.inference.ratios.rounding import p_text
from jaxmpl.reports.table import Table
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn

Column = dict[tuple[Any, ...], Line]


def side_by_side(
    fits: dict[str, list[Fitted]], labels: Any, units: Any, level: float, digits: Any, interval: str = "wald"
) -> Table:
    """Each title has one fit, or several that share no term. A lone column may have an empty title."""
    normal_quantile(level)
    if not (isinstance(digits, numbers.Integral) and 1 <= int(digits) <= 10):
        raise DataError(f"`digits` must be a number of decimals from 1 to 10, not {digits!r}.")
    named = {title: [(fit, Naming(fit.layout, labels, units)) for fit in own] for title, own in fits.items()}
    columns = {title: _column(title, own, level, interval) for title, own in named.items()}
    refuse_unused_units([naming for own in named.values() for _, naming in own])
    lines = {key: line for column in columns.values() for key, line in column.items()}
    variables = list(dict.fromkeys(key[0] for key in lines))
    # A law's own lines come last, and each variable's stay together.
    keys = sorted(lines, key=lambda key: (key[0].startswith(LAW_KEY), variables.index(key[0])))
    text = {
        "Variable": [lines[key].variable * (at == 0 or keys[at - 1][0] != key[0]) for at, key in enumerate(keys)],
        "Level": [lines[key].level for key in keys],
    }
    counts = {key: {own[key].tally for own in columns.values() if key in own} - {None} for key in keys}
    noun = wording.unit_noun(next(iter(fits.values()))[0]).capitalize() + "s"
    if shared := all(len(found) <= 1 for found in counts.values()):
        text |= _counts("", noun, [next(iter(counts[key]), None) for key in keys])
    for title, column in columns.items():
        found, prefix = [column.get(key) for key in keys], f"{title}: " if title else ""
        if not shared:
            text |= _counts(prefix, noun, [line and line.tally for line in found])
        heading = f"{prefix}{wording.ratio_words(fits[title][0])} ({100 * level:g}% CI)"
        text[heading] = [line.text(int(digits)) if line else "" for line in found]
        text[f"{prefix}p"] = [p_text(line.p) if line else "" for line in found]
    table = Table(text, dtype=object)
    table.attrs["notes"] = _notes(named, interval)
    return table


def _counts(prefix: str, noun: str, counts: list[Any]) -> dict[str, list[str]]:
    if not any(counts):
        return {}
    return {
        prefix + name: [f"{own[at]:,}" if own else "" for own in counts] for at, name in enumerate((noun, "Events"))
    }


def _column(title: str, fits: list[tuple[Fitted, Naming]], level: float, interval: str) -> Column:
    column: Column = {}
    if len({wording.ratio_words(fit) for fit, _ in fits}) > 1:
        raise DataError(f"The models of {title!r} differ in `family`, so their ratios cannot share a column.")
    for fit, naming in fits:
        fit.check_interval(interval)
        if not fit.converged:
            lost = "it" if fit.infinite is None else "some levels"
            message = f"A model did not converge, so the table has no figures for {lost}."
            warn(f"{message} {fit.notes[0]}", ConvergenceWarning)
        lines = event_lines(fit, naming, level, interval) + fit.findings.ratio_lines(fit, naming, level, interval)
        if len(fits) == 1:
            lines += fit.findings.closing_lines(fit, level)
        for line in lines:
            if column.setdefault(line.key, line) is not line:
                raise DataError(
                    f"{line.variable!r} comes twice in one column of the table. Give each variable and each level a "
                    "label of its own, and models that share a term a column each."
                )
    return column


def _notes(named: dict[str, list[tuple[Fitted, Naming]]], interval: str) -> list[str]:
    """A note that holds for every column is given once."""
    each = {
        title: list(dict.fromkeys(note for pair in own for note in _notes_of(*pair, interval)))
        for title, own in named.items()
    }
    common = [note for note in next(iter(each.values())) if all(note in own for own in each.values())]
    rest = {title: [note for note in own if note not in common] for title, own in each.items()}
    return [
        " ".join(["CI, confidence interval.", *common]),
        *(f"{title}: {' '.join(own)}" for title, own in rest.items() if own),
    ]


def _notes_of(fit: Fitted, naming: Naming, interval: str) -> list[str]:
    notes = [
        f"{wording.model_name(fit.solution.family)}; {wording.size_words(fit)}.",
        wording.interval_words(fit, interval),
    ]
    has_splines = any(map(curved_terms, fit.layout.formulas))
    if has_splines or any(smooth.kind in ("tv", "s") for smooth in fit.layout.expansion.smooths):
        notes.append(
            "An effect that is curved, or changes with time, has no one ratio; its p is for any effect at all."
        )
    return notes + fit.findings.table_notes(fit) + wording.caveats(fit, naming)
