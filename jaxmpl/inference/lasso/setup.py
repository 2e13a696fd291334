"""Checking what the lasso is asked to do, and the parts of a sample that it needs."""

import dataclasses
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.engine.options import Options
from jaxmpl.frames.fit_options import options_for
from jaxmpl.frames.folds import deal_folds
from jaxmpl.frames.formulas.formula import parse, requests_in
from jaxmpl.frames.identifiability import refuse_redundant_columns
from jaxmpl.frames.remoteness import FAR, remoteness
from jaxmpl.frames.sample import Sample
from jaxmpl.frames.terms.expansion import Expansion
from jaxmpl.inference.checks.convergence import failure_of
from jaxmpl.inference.lasso.columns import Candidates
from jaxmpl.inference.lasso.path import DEFAULT_PENALTIES, Lasso
from jaxmpl.running.solve import solve_in_class
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.rows import name_rows

# These keywords of `fit` are refused, each with what to do instead.
_REFUSED = {
    "frailty": "For rows that are alike in groups, give `cluster`, which keeps each group in one fold.",
    "cure": "Its baseline can level off without one.",
    "history": "Give a row for each stretch of time, with `entry`, and the subjects as `cluster`.",
    "firth": "Its own penalty keeps the ratios finite.",
    "truncation": "Choose the terms beforehand, or shrink them with a `ridge`.",
    "origin_window": "Choose the terms beforehand, or shrink them with a `ridge`.",
    "covariance": "It gives no standard errors.",
    "solver": "It has a solver of its own.",
}


def refuse_keywords(formula: str, keywords: dict[str, Any]) -> None:
    """Raise `DataError` for a special term, or a keyword of `fit`, that the lasso cannot take."""
    for name, remedy in _REFUSED.items():
        if keywords[name] is not None and keywords[name] is not False:
            raise DataError(f"The lasso cannot take `{name}`. {remedy}")
    parse(formula)  # This checks the formula.
    for request in requests_in(formula):
        raise DataError(
            f"The lasso cannot take `{request.kind}`, as in {request.label}. For a curve, `bs(x, df=4)` enters or "
            "leaves whole. For a ridge, lower `l1_ratio`."
        )


def lasso_of(
    frame: pd.DataFrame,
    sample: Sample,
    options: Options,
    l1_ratio: Any,
    penalties: Any,
    keep: Any,
    folds: Any,
    seed: Any,
) -> Lasso:
    """Check the arguments of `fit_lasso`, and return its task."""
    if isinstance(l1_ratio, bool) or not (isinstance(l1_ratio, numbers.Real) and 0 <= float(l1_ratio) <= 1):
        raise DataError(f"`l1_ratio` must be a number from 0, for a ridge, to 1, for the lasso; not {l1_ratio!r}.")
    terms = sample.layout.covariates.terms
    kept = _checked_keep(keep, terms)
    checked = _checked_penalties(penalties)
    if len(kept) == len(terms):
        raise DataError("There is nothing for the lasso to choose: the formula has no term that is not in `keep`.")
    if kept:
        check_unpenalized(sample, options, kept)
    if not isinstance(checked, int) and checked[-1] == 0:
        check_unpenalized(sample, options, terms)
    _warn_of_far_values(sample, kept)

    bare = with_terms(sample, ())
    candidates = Candidates(
        x=np.subtract(sample.data.x.T, sample.data.center[:, None], order="C"),
        term=np.repeat(np.arange(len(terms)), [len(positions) for positions in terms.values()]),
        is_kept=np.array([name in kept for name in terms]),
    )
    return Lasso(
        sample=sample,
        data=bare.data,
        options=options_for(bare, options),
        candidates=candidates,
        l1_ratio=float(l1_ratio),
        penalties=checked,
        folds=None
        if folds is None
        else deal_folds(frame, sample, folds, seed).weights_by_fold(np.asarray(sample.data.weights)),
    )


def with_terms(sample: Sample, terms: Collection[str]) -> Sample:
    """Return the sample with only some of its terms, so that new rows need only the columns of those."""
    layout = sample.layout
    covariates, positions = layout.covariates.only(terms, sample.columns)
    layout = dataclasses.replace(
        layout,
        covariates=covariates,
        expansion=Expansion.of_ordinary(covariates),
        reaches={term: reach for term, reach in layout.reaches.items() if term in terms},
    )
    data = replace_fields(
        sample.data, x=sample.data.x[:, positions], center=sample.data.center[np.array(positions, int)]
    )
    columns = {name: sample.columns[name] for name in covariates.columns}
    return dataclasses.replace(sample, data=data, layout=layout, columns=columns)


def check_unpenalized(sample: Sample, options: Options, terms: Collection[str]) -> None:
    """Raise `DataError` unless these terms have a fit of their own."""
    sample = with_terms(sample, terms)
    data = sample.data
    used = np.asarray(data.weights) > 0
    try:
        options = options_for(sample, options)
        strata = None if data.strata is None else np.asarray(data.strata)[used]
        refuse_redundant_columns(np.asarray(data.x)[used], strata, sample.layout.covariates.names)
        failure = failure_of(sample, solve_in_class(data, options))
    except DataError as error:
        failure = str(error)
    if failure:
        raise DataError(
            f"Nothing shrinks the terms in `keep`, or any at a penalty of 0, so `fit` must take them. {failure}"
        )


def checked_penalty(penalty: object) -> float:
    """Return one penalty, or raise `DataError`."""
    if isinstance(penalty, bool) or not (isinstance(penalty, numbers.Real) and 0 <= float(penalty) < np.inf):
        raise DataError(f"A penalty must be a finite number that is not negative, not {penalty!r}.")
    return float(penalty)


def _checked_penalties(penalties: Any) -> np.ndarray | int:
    if penalties is None:
        return DEFAULT_PENALTIES
    if isinstance(penalties, numbers.Integral) and int(penalties) > 1:
        return int(penalties)
    if isinstance(penalties, str) or not isinstance(penalties, Iterable) or not len(values := list(penalties)):
        raise DataError(f"`penalties` must be a list of them, or how many there are to be; not {penalties!r}.")
    return np.unique([checked_penalty(value) for value in values])[::-1]


def _checked_keep(keep: Any, terms: dict[str, list[int]]) -> set[str]:
    """Return the names of the kept terms. Spaces do not count, and a factor may be named without its `C()`."""
    names = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else keep
    by_spelling = {term.replace(" ", ""): term for term in terms}
    kept = set()
    for name in () if keep is None else names:
        spelling = str(name).replace(" ", "")
        term = name if str(name) in terms else by_spelling.get(spelling, by_spelling.get(f"C({spelling})"))
        if term is None:
            listed = ", ".join(map(repr, list(terms)[:8])) + (", ..." if len(terms) > 8 else "")
            raise DataError(f"`keep` names {name!r}, which is no term of the formula. Its terms are {listed}.")
        kept.add(term)
    return kept


def _warn_of_far_values(sample: Sample, kept: set[str]) -> None:
    """A far value makes up most of its column's variance, by which the column is scaled."""
    used = np.flatnonzero(sample.data.weights)
    is_far = remoteness(np.asarray(sample.data.x)[used]) > FAR
    covariates = sample.layout.covariates
    for name in kept:
        is_far[:, covariates.terms[name]] = False
    columns = np.flatnonzero(is_far.any(axis=0))
    if len(columns):
        rows = name_rows(sample.index[used[is_far[:, columns[0]]]])
        others = f" Other columns with such values: {len(columns) - 1:,}." if len(columns) > 1 else ""
        warn(
            f"The column {covariates.names[columns[0]]!r} is far beyond its other values in {rows}. That can decide "
            f"whether it is chosen. Check the values. If they are right, transform it, as with a logarithm.{others}",
            DataWarning,
        )
