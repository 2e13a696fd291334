"""Wald tests of terms, and contrasts of coefficients."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxmpl.engine.wald import symmetric_table
from jaxmpl.frames.terms.expansion import Expansion
from jaxmpl.inference.checks.convergence import too_few_clusters
from jaxmpl.inference.fitted import Fitted
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, warn

Tests = dict[str, tuple[float, int]]


def chi_squared_table(tests: Tests) -> pd.DataFrame:
    """A row for each statistic and its degrees of freedom."""
    rows = [(statistic, df, chdtrc(df, statistic)) for statistic, df in tests.values()]
    return pd.DataFrame(rows, pd.Index(list(tests), name="term"), ["statistic", "df", "p"])


def quadratic_form(value: np.ndarray, covariance: np.ndarray) -> float:
    """`value' inv(covariance) value`; NaN unless the covariance is positive definite."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diagonal(covariance))
        correlation = covariance / scale / scale[:, None]
    if not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < 1e-12:
        return np.nan
    return float(value / scale @ np.linalg.solve(correlation, value / scale))


def contrast_matrix(covariates: Expansion, what: Any) -> pd.DataFrame:
    """A row of weights on the coefficients for each contrast that `what` stands for."""
    names = covariates.names
    if isinstance(what, str):
        check_choice("term", what, list(dict.fromkeys([*covariates.terms, *names])))
        chosen = covariates.terms[what] if what in covariates.terms else [names.index(what)]
        return pd.DataFrame(np.eye(len(names))[chosen], [names[index] for index in chosen], names)
    if isinstance(what, list | tuple) and what and all(isinstance(item, str | Mapping | pd.Series) for item in what):
        return pd.concat([contrast_matrix(covariates, item) for item in what])
    if isinstance(what, Mapping | pd.Series):
        what = pd.DataFrame([dict(what)], [" ".join(f"{_signed(weight)} {name}" for name, weight in what.items())])
    if isinstance(what, pd.DataFrame):
        for name in what.columns:
            check_choice("coefficient", name, names)
        what = what.reindex(columns=names, fill_value=0)
    try:
        matrix = pd.DataFrame(np.atleast_2d(np.asarray(what, float)), getattr(what, "axes", [None])[0], names)
        if np.isfinite(matrix.to_numpy()).all() and matrix.to_numpy().any(axis=1).all():
            return matrix
    except (TypeError, ValueError):
        pass
    raise DataError(f"A contrast needs finite weights, not all zero: by name, or one for each of {names}.")


def _signed(weight: Any) -> str:
    return f"{weight:+g}" if isinstance(weight, int | float | np.number) else repr(weight)


def _estimate(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    coef = np.asarray(fitted.solution.params.beta)
    return coef, np.asarray(fitted.solution.covariance)[: len(coef), : len(coef)]


def contrast_table(fitted: Fitted, what: Any, level: float) -> pd.DataFrame:
    """The columns of `summary`, for each contrast that `what` stands for."""
    contrasts, (coef, covariance) = contrast_matrix(fitted.layout.expansion, what), _estimate(fitted)
    matrix = contrasts.to_numpy()
    se = np.sqrt(np.sum(matrix @ covariance * matrix, axis=1))
    return symmetric_table(contrasts.index, matrix @ coef, se, level, fitted.solution.family)


def wald_tests(fitted: Fitted, what: Any) -> pd.DataFrame:
    """One joint test that the contrasts of `what` are zero; by default, a test of each term."""
    covariates, (coef, covariance), tests = fitted.layout.expansion, _estimate(fitted), {}
    penalized = {smooth.label: smooth for smooth in covariates.smooths if smooth.penalized}
    own_tests = {}
    for item in list(covariates.terms) if what is None else [what]:
        if isinstance(item, str) and item in penalized:
            own_tests[item] = fitted.term_tests[item].absent
            tests[item] = own_tests[item].statistic, math.ceil(np.nan_to_num(own_tests[item].df, nan=1))
            continue
        if isinstance(item, list | tuple) and (among := [name for name in penalized if name in map(str, item)]):
            raise DataError(f"{among[0]} is penalized, so it has a test of its own, and cannot join others in one.")
        contrasts = contrast_matrix(covariates, item)
        # Only the space that the contrasts span matters, so redundant ones are allowed.
        scale = np.abs(contrasts.to_numpy()).max(axis=0)
        scaled = contrasts.to_numpy() / np.where(scale > 0, scale, 1)
        matrix = np.linalg.svd(scaled)[2][: np.linalg.matrix_rank(scaled)] * scale
        label = item if isinstance(item, str) else ", ".join(map(str, contrasts.index))
        tests[label] = quadratic_form(matrix @ coef, matrix @ covariance @ matrix.T), len(matrix)
    clusters = fitted.layout.clusters if fitted.covariance == "robust" else None
    table = chi_squared_table(within_rank(tests, clusters, refuse=what is not None))
    for name, test in own_tests.items():
        table = table.astype(float)
        table.loc[name] = np.nan if np.isnan(table.loc[name, "statistic"]) else list(test)
    return table


def within_rank(tests: Tests, clusters: int | None, refuse: bool = False) -> Tests:
    """The clusters' scores sum to zero, so a robust covariance has one dimension fewer than there are clusters.

    A test of more is refused, or is NaN in a table of tests. The smoothing can make such a covariance look whole.
    """
    if clusters is None:
        return tests
    beyond = [name for name, (_, df) in tests.items() if df >= clusters]
    if beyond:
        message = (
            f"{beyond[0]!r} cannot be tested: it has {tests[beyond[0]][1]} degrees of freedom, but the robust "
            f"covariance of {clusters} clusters has a rank of at most {clusters - 1}."
        )
        if refuse or len(beyond) == len(tests):
            raise DataError(message)
        warn(f"{message} The test is NaN.", ConvergenceWarning)
    if few := too_few_clusters(clusters, max((df for _, df in tests.values()), default=0)):
        warn(few, ConvergenceWarning)
    return tests | {name: (np.nan, tests[name][1]) for name in beyond}
