"""One term's effect in each subgroup, from a refit with its interaction."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.engine.wald import symmetric_table
from jaxmpl.frames.formulas.formula import columns_of
from jaxmpl.frames.groups import visits_of
from jaxmpl.frames.identifiability import redundant_columns
from jaxmpl.frames.tallies import subjects_in
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.hypotheses import contrast_table, wald_tests
from jaxmpl.models.specification import Specification
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, DataWarning, check_choice, gathered_warnings, warn
from jaxmpl.tables.columns import categories, column, labels_of

_MOST_LEVELS = 30


def subgroups(fitted: Fitted, term: Any, by: Any, level: float) -> pd.DataFrame:
    """`Model.subgroups`. The labels of the `by` columns are in its `attrs`."""
    sample, origin = fitted.sound_rows_for("A subgroup's effect").sample, fitted.origin_for("A subgroup's effect")
    names = list(dict.fromkeys(by)) if isinstance(by, list | tuple) else [by]
    if by is None or not names:
        raise DataError("Give `by`, the column or columns that make the subgroups.")
    refits = _Refits(fitted, _plain_term(fitted, term), origin.frame.iloc[origin.rows][sample.kept])
    table = pd.concat([refits.by(name, level) for name in names], ignore_index=True)
    table.attrs["labels"] = labels_of(origin.frame, names)
    return table


def _plain_term(fitted: Fitted, term: Any) -> str:
    """The one term that the name stands for. It must have a ratio of its own, which nothing else modifies."""
    layout = fitted.layout
    covariates, parsed = layout.covariates, layout.covariates.parsed_terms()
    reads = {name: {name} for name in covariates.terms} | {
        name: {own for factor in found.factors for own in columns_of(factor, covariates.columns)}
        for name, found in parsed.items()
    }
    if isinstance(term, str) and term not in reads:
        term = next((name for name, own in reads.items() if own == {term}), term)
    check_choice("term", term, list(covariates.terms))
    for smooth in (smooth for smooth in layout.expansion.smooths if term in smooth.inner):
        raise DataError(f"{term!r} is in {smooth.label}, so it has no one ratio to compare between subgroups.")
    for other in (name for name, own in reads.items() if name != term and own & reads[term]):
        raise DataError(f"{term!r} also acts through {other!r}, so it has no one ratio. Fit the model without that.")
    if layout.tracking is not None and reads[term] & set(layout.tracking.columns):
        raise DataError(f"{term!r} comes from the `history`. Write its interaction in the formula, and use `contrast`.")
    return term


class _Refits:
    def __init__(self, fitted: Fitted, term: str, frame: pd.DataFrame) -> None:
        self._fitted, self._frame, self._sample = fitted, frame, fitted.rows_for("A subgroup").sample
        own = fitted.layout.expansion.terms[term]
        self._names, self._x = fitted.terms[own].tolist(), np.asarray(self._sample.data.x)[:, own]
        self._seen = np.isfinite(self._sample.data.right)

    def by(self, name: Any, level: float) -> pd.DataFrame:
        factor = categories(column(self._frame, name, "`by`"))
        levels, codes, count = factor.categories.tolist(), factor.codes, len(self._names)
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise DataError(
                f"Column {name!r} has {len(levels):,} values, but subgroups need 2 to {_MOST_LEVELS}. "
                "Cut a column of numbers into bands before the fit, with `pandas.cut`."
            )
        if missing := int(np.sum(codes < 0)):
            warn(f"{missing:,} of the rows have no {name!r}, and are left out of its subgroups.", DataWarning)
        able = [code for code in range(len(levels)) if self._has_a_ratio(codes == code)]
        if len(able) < len(levels):
            listed = ", ".join(repr(own) for code, own in enumerate(levels) if code not in able)
            warn(
                f"There is no ratio for {listed} of {name!r}: there the term is constant, or a level of it has "
                "no events. Those rows are left out of the test of interaction.",
                ConvergenceWarning,
            )
        figures, p = np.full((len(levels), count, 2), np.nan), np.nan
        if able:
            figures[able], p = self._refit(name, codes, able)
        coef, se = figures.reshape(-1, 2).T
        table = symmetric_table(self._names * len(levels), coef, se, level, self._fitted.solution.family).reset_index()
        subjects, members = subjects_in(self._sample), codes == np.arange(len(levels))[:, None]
        n = np.repeat([subjects @ self._sample.firsts(own) for own in members], count)
        events = np.repeat((members & self._seen) @ subjects, count)
        head = pd.DataFrame({"by": [name] * len(table), "level": pd.Series(levels, dtype=object).repeat(count).array})
        return pd.concat([head, table.assign(n=n.astype(int), events=events.astype(int), p_interaction=p)], axis=1)

    def _has_a_ratio(self, rows: np.ndarray) -> bool:
        x, among_events = self._x[rows], self._x[rows & self._seen]
        if not len(among_events) or redundant_columns(x).any():
            return False
        is_factor = np.isin(self._x, (0, 1)).all()
        return not (is_factor and redundant_columns(among_events).any())

    def _refit(self, name: Any, codes: np.ndarray, able: list[int]) -> tuple[np.ndarray, float]:
        """Each level's coefficients and errors, and the test that they are all the same."""
        rows = np.isin(codes, able)
        members = {f"{name} level {at}": 1.0 * (codes[rows] == code) for at, code in enumerate(able[1:], 2)}
        try:
            with gathered_warnings():
                refit, products = self._with_interaction(rows, members)
        except DataError as error:
            raise DataError(f"The model cannot be fitted with the subgroups of {name!r}. {error}") from None
        for note in (note for note in refit.notes if note not in self._fitted.notes):
            warn(f"With the subgroups of {name!r}: {note}", ConvergenceWarning)
        if not refit.converged:
            return np.full((len(able), len(self._names), 2), np.nan), np.nan
        contrasts = [{own: 1} for own in self._names]
        contrasts += [{own: 1, product: 1} for own, product in zip(itertools.cycle(self._names), products)]
        figures = contrast_table(refit, contrasts, 0.95)[["coef", "se"]].to_numpy().reshape(len(able), -1, 2)
        return figures, wald_tests(refit, products)["p"].item() if products else np.nan

    def _with_interaction(self, rows: np.ndarray, members: dict[str, np.ndarray]) -> tuple[Fitted, list[str]]:
        """The fit of these rows, and the names of its products of a level and a column of the term."""
        origin, formula = self._fitted.origin_for("A subgroup"), self._fitted.layout.formula
        covariates = self._fitted.layout.covariates
        if not (covariates.row_by_row or rows.all()):
            raise DataError("Some rows are left out, and a term depends on the other rows. Compute it as a column.")
        learned = None if covariates.recipe is None else covariates.recipe.states
        plain, frame = Specification(formula, origin.keywords, learned), self._frame[rows]
        places = np.arange(len(origin.frame))[origin.rows][self._sample.kept][rows]
        visits = visits_of(plain.visits, origin.frame, [])(places)
        sample = plain.read(frame, visits)
        data, x = sample.data, pd.DataFrame(np.asarray(sample.data.x), columns=sample.layout.names)
        strata = np.zeros((len(x), 0)) if data.strata is None else data.strata[:, None] == np.arange(data.n_strata)
        known = np.c_[strata, x.iloc[:, sample.layout.expansion.outside("ridge")]]
        # The levels get a term of their own, unless the model's terms or strata already tell them apart.
        needed = ~redundant_columns(np.column_stack([known, *members.values()]))[known.shape[1] :]
        products = {f"{own} by {key}": x[own].to_numpy() * members[key] for key in members for own in self._names}
        added = dict(itertools.compress(members.items(), needed)) | products
        added = {key.replace("`", ""): values for key, values in added.items()}
        wider = Specification(" + ".join([formula, *(f"`{key}`" for key in added)]), origin.keywords, learned)
        return wider.fitted(frame.assign(**added), visits), list(added)[len(added) - len(products) :]
