"""This module makes Wald tests of terms, and estimates contrasts of coefficients."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxmpl.engine.wald import quadratic_form, symmetric_table
from jaxmpl.frames.terms.expansion import Expansion
from jaxmpl.inference.checks.convergence import too_few_clusters
from jaxmpl.inference.fitted import Fitted
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, warn

# Each test has a name, a χ² statistic, and its degrees of freedom.
Tests = dict[str, tuple[float, int]]


def chi_squared_table(tests: Tests) -> pd.DataFrame:
    """Return a row for each test, with its statistic, its degrees of freedom and its p-value."""
    rows = [(statistic, df, chdtrc(df, statistic)) for statistic, df in tests.values()]
    return pd.DataFrame(rows, index=pd.Index(list(tests), name="term"), columns=["statistic", "df", "p"])


def contrast_matrix(covariates: Expansion, what: object) -> pd.DataFrame:
    """Return a row of weights on the coefficients for each contrast that `what` stands for.

    `what` is the name of a term or a coefficient, a mapping from coefficients to weights, or a list of those. It may
    also be a frame whose columns are coefficients, or an array with a weight for every coefficient.
    """
    names = covariates.names
    if isinstance(what, str):
        return _contrasts_of_name(covariates, what)
    if isinstance(what, list | tuple) and what and all(isinstance(item, str | Mapping | pd.Series) for item in what):
        return pd.concat([contrast_matrix(covariates, item) for item in what])
    if isinstance(what, Mapping | pd.Series):
        label = " ".join(f"{_signed(weight)} {name}" for name, weight in what.items())
        what = pd.DataFrame([dict(what)], index=[label])
    if isinstance(what, pd.DataFrame):
        for name in what.columns:
            check_choice("coefficient", name, names)
        what = what.reindex(columns=names, fill_value=0)
    return _checked_contrasts(what, names)


def _contrasts_of_name(covariates: Expansion, name: str) -> pd.DataFrame:
    """Return a contrast that picks out each coefficient of a term, or the one coefficient of this name."""
    names = covariates.names
    check_choice("term", name, list(dict.fromkeys([*covariates.terms, *names])))
    positions = covariates.terms.get(name)
    if positions is None:
        positions = [names.index(name)]
    labels = [names[position] for position in positions]
    return pd.DataFrame(np.eye(len(names))[positions], index=labels, columns=names)


def _checked_contrasts(weights: object, names: list[str]) -> pd.DataFrame:
    """Return the weights as a frame with a column for each coefficient. A frame keeps the labels of its rows."""
    try:
        matrix = np.atleast_2d(np.asarray(weights, float))
        labels = getattr(weights, "axes", [None])[0]
        contrasts = pd.DataFrame(matrix, index=labels, columns=names)
        if np.isfinite(matrix).all() and matrix.any(axis=1).all():
            return contrasts
    except (TypeError, ValueError):
        pass
    raise DataError(f"A contrast needs finite weights, not all zero: by name, or one for each of {names}.")


def _signed(weight: object) -> str:
    """Return a weight with its sign, for a contrast's label. What is not a number is refused later."""
    if isinstance(weight, int | float | np.number):
        return f"{weight:+g}"
    return repr(weight)


def _coefficients_and_covariance(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    coef = np.asarray(fitted.solution.params.beta)
    covariance = np.asarray(fitted.solution.covariance)[: len(coef), : len(coef)]
    return coef, covariance


def contrast_table(fitted: Fitted, what: object, level: float) -> pd.DataFrame:
    """Return the columns of `summary` for each contrast that `what` stands for."""
    fitted.refuse_selection("`contrast`")
    contrasts = contrast_matrix(fitted.layout.expansion, what)
    coef, covariance = _coefficients_and_covariance(fitted)
    matrix = contrasts.to_numpy()
    se = np.sqrt(np.sum(matrix @ covariance * matrix, axis=1))
    return symmetric_table(contrasts.index, matrix @ coef, se, level, fitted.solution.family)


def wald_tests(fitted: Fitted, what: object) -> pd.DataFrame:
    """Test jointly that the contrasts of `what` are zero. If `what` is `None`, test each term in turn.

    A penalized term gets the test of `term_tests.py` in place of Wald's.
    """
    fitted.refuse_selection("`wald_test`")
    expansion = fitted.layout.expansion
    coef, covariance = _coefficients_and_covariance(fitted)
    penalized_terms = [smooth.label for smooth in expansion.smooths if smooth.penalized]
    hypotheses = [what]
    if what is None:
        hypotheses = list(expansion.terms)

    tests: Tests = {}
    penalized_tests = {}
    for hypothesis in hypotheses:
        if isinstance(hypothesis, str) and hypothesis in penalized_terms:
            test = fitted.term_tests[hypothesis].absent
            penalized_tests[hypothesis] = test
            # These whole degrees of freedom serve only to check the rank. The test's own figures replace them below.
            tests[hypothesis] = test.statistic, math.ceil(np.nan_to_num(test.df, nan=1))
        else:
            _refuse_penalized_in_list(hypothesis, penalized_terms)
            contrasts = contrast_matrix(expansion, hypothesis)
            label = hypothesis if isinstance(hypothesis, str) else ", ".join(map(str, contrasts.index))
            tests[label] = _joint_test(contrasts.to_numpy(), coef, covariance)

    clusters = None
    if fitted.covariance == "robust":
        clusters = fitted.layout.clusters
    table = chi_squared_table(within_rank(tests, clusters, refuse=what is not None))
    for term, test in penalized_tests.items():
        table = table.astype(float)
        if np.isnan(table.loc[term, "statistic"]):
            table.loc[term] = np.nan
        else:
            table.loc[term] = [test.statistic, test.df, test.p]
    return table


def _refuse_penalized_in_list(hypothesis: object, penalized_terms: list[str]) -> None:
    if not isinstance(hypothesis, list | tuple):
        return
    for term in penalized_terms:
        if term in map(str, hypothesis):
            raise DataError(f"{term} is penalized, so it has a test of its own, and cannot join others in one.")


def _joint_test(contrasts: np.ndarray, coef: np.ndarray, covariance: np.ndarray) -> tuple[float, int]:
    """Return Wald's statistic that all these contrasts are zero, and its degrees of freedom."""
    independent = independent_contrasts(contrasts)
    statistic = quadratic_form(independent @ coef, independent @ covariance @ independent.T)
    return statistic, len(independent)


def independent_contrasts(contrasts: np.ndarray) -> np.ndarray:
    """Return as few contrasts as span the same space, which is all that a joint test depends on."""
    scale = np.abs(contrasts).max(axis=0)
    scaled = contrasts / np.where(scale > 0, scale, 1)
    _, _, directions = np.linalg.svd(scaled)
    return directions[: np.linalg.matrix_rank(scaled)] * scale


def within_rank(tests: Tests, clusters: int | None, refuse: bool = False) -> Tests:
    """Return the tests, with NaN for any that has more degrees of freedom than a robust covariance has dimensions.

    The clusters' scores sum to zero, so a robust covariance has one dimension fewer than there are clusters. The
    smoothing can make it look whole all the same. Such a test raises `DataError` if `refuse` is true, or if no other
    test is left.
    """
    if clusters is None:
        return tests
    degrees = {name: df for name, (_, df) in tests.items()}
    untestable = [name for name, df in degrees.items() if df >= clusters]
    if untestable:
        first = untestable[0]
        message = (
            f"{first!r} cannot be tested: it has {degrees[first]} degrees of freedom, but the robust "
            f"covariance of {clusters} clusters has a rank of at most {clusters - 1}."
        )
        if refuse or len(untestable) == len(tests):
            raise DataError(message)
        warn(f"{message} The test is NaN.", ConvergenceWarning)
    caution = too_few_clusters(clusters, max(degrees.values(), default=0))
    if caution:
        warn(caution, ConvergenceWarning)
    return tests | {name: (np.nan, degrees[name]) for name in untestable}
