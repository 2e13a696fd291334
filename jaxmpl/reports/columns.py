"""Models' lines, set side by side as the columns of one table."""

import numbers
from typing import Any

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.formulas.curved import curved_terms
from jaxmpl.inference import mixtures
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.lines import Line, cure_lines, event_lines
from jaxmpl.inference.ratios.naming import Naming, refuse_unused_units
from jaxmpl.inference.ratios.rounding import NOT_ESTIMABLE, p_text
from jaxmpl.reports.table import Table
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn

Column = dict[tuple[Any, ...], Line]


def side_by_side(fits: dict[str, list[Fitted]], labels: Any, units: Any, level: float, digits: Any) -> Table:
    """Each title has one fit, or several that share no term. A lone column may have an empty title."""
    normal_quantile(level)
    if not (isinstance(digits, numbers.Integral) and 1 <= int(digits) <= 10):
        raise DataError(f"`digits` must be a number of decimals from 1 to 10, not {digits!r}.")
    named = {title: [(fit, Naming(fit.layout, labels, units)) for fit in own] for title, own in fits.items()}
    columns = {title: _column(title, own, level) for title, own in named.items()}
    refuse_unused_units([naming for own in named.values() for _, naming in own])
    lines = {key: line for column in columns.values() for key, line in column.items()}
    variables = list(dict.fromkeys(key[0] for key in lines))
    # A frailty's or a cure's lines come last, and each variable's stay together.
    keys = sorted(lines, key=lambda key: (key[0].startswith(("cure: ", "mixture: ")), variables.index(key[0])))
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
    table.attrs["notes"] = _notes(named)
    return table


def _counts(prefix: str, noun: str, counts: list[Any]) -> dict[str, list[str]]:
    if not any(counts):
        return {}
    return {
        prefix + name: [f"{own[at]:,}" if own else "" for own in counts] for at, name in enumerate((noun, "Events"))
    }


def _column(title: str, fits: list[tuple[Fitted, Naming]], level: float) -> Column:
    column: Column = {}
    if len({wording.ratio_words(fit) for fit, _ in fits}) > 1:
        raise DataError(f"The models of {title!r} differ in `family`, so their ratios cannot share a column.")
    for fit, naming in fits:
        if not fit.converged:
            lost = "it" if fit.infinite is None else "some levels"
            message = f"A model did not converge, so the table has no figures for {lost}."
            warn(f"{message} {fit.notes[0]}", ConvergenceWarning)
        odds = [
            line._replace(variable=f"Odds of being susceptible: {line.variable}")
            for line in cure_lines(fit, naming, level)
        ]
        for line in [*event_lines(fit, naming, level), *odds, *(_mixture_lines(fit, level) if len(fits) == 1 else [])]:
            if column.setdefault(line.key, line) is not line:
                raise DataError(
                    f"{line.variable!r} comes twice in one column of the table. Give each variable and each level a "
                    "label of its own, and models that share a term a column each."
                )
    return column


def _mixture_lines(fit: Fitted, level: float) -> list[Line]:
    if fit.profile is not None:
        frailty, line = mixtures.frailty.FrailtyEstimate(fit), Line(("mixture: frailty",), "Frailty", "variance")
        if not fit.converged:
            return [line._replace(words=NOT_ESTIMABLE)]
        if frailty.p != frailty.p:
            return [line._replace(words=f"{frailty.variance:.3g} (given)")]
        return [line._replace(figures=(frailty.variance, *frailty.interval(level)), p=frailty.p)]
    if fit.cured is None:
        return []
    line = Line(("mixture: cure",), "Share cured", "on average", words="not identified")
    if not (fit.plateau and fit.converged):
        return [line]
    share = mixtures.cure.CureEstimate(fit).fraction(level=level).iloc[0]
    return [line._replace(words=f"{share['estimate']:.1%} ({share['lower']:.1%} to {share['upper']:.1%})")]


def _notes(named: dict[str, list[tuple[Fitted, Naming]]]) -> list[str]:
    """A note that holds for every column is given once."""
    each = {
        title: list(dict.fromkeys(note for pair in own for note in _notes_of(*pair))) for title, own in named.items()
    }
    common = [note for note in next(iter(each.values())) if all(note in own for own in each.values())]
    rest = {title: [note for note in own if note not in common] for title, own in each.items()}
    return [
        " ".join(["CI, confidence interval.", *common]),
        *(f"{title}: {' '.join(own)}" for title, own in rest.items() if own),
    ]


def _notes_of(fit: Fitted, naming: Naming) -> list[str]:
    notes = [f"{wording.model_name(fit.solution.family)}; {wording.size_words(fit)}.", wording.interval_words(fit)]
    has_splines = any(map(curved_terms, fit.layout.formulas))
    if has_splines or any(smooth.kind in ("tv", "s") for smooth in fit.layout.expansion.smooths):
        notes.append(
            "An effect that is curved, or changes with time, has no one ratio; its p is for any effect at all."
        )
    if fit.cured is not None:
        notes.append("In this cure model, the ratios for the event are among the susceptible.")
    return notes + wording.caveats(fit, naming)
