"""Two nested models are compared by a likelihood ratio, and the transformation families by their AIC."""

import dataclasses

import equinox as eqx
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmpl.hazards.families import Transformation, r_of
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.hypotheses import chi_squared_table
from jaxmpl.inference.row_pieces import checked_rows
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn

# A column is a combination of others if they leave no more than this share of its length.
_SPAN_TOLERANCE = 1e-7


def transformation_profile(training: Training, r: ArrayLike) -> pd.DataFrame:
    """Return the log-likelihood, edf and AIC of a refit at each `r`. All the refits share one compiled program."""
    if np.ndim(r) > 1 or np.size(r) == 0:
        raise DataError(f"`r` must be a list of numbers, such as [0, 0.5, 1, 2]; not {r!r}.")
    families = [Transformation(value) for value in np.atleast_1d(r).tolist()]
    rows = []
    for family in families:
        law = dataclasses.replace(training.options.law, family=family)
        solution = training.refit().with_law(law).solve()
        if solution.converged:
            loglik = float(solution.loglik) * training.sample.weight_unit
            rows.append((float(family.r), loglik, float(solution.edf)))
        else:
            rows.append((float(family.r), np.nan, np.nan))
    table = pd.DataFrame(rows, columns=["r", "loglik", "edf"])

    failed = table["r"][table["loglik"].isna()].tolist()
    if failed:
        listed = ", ".join(f"{value:g}" for value in failed)
        warn(f"The fit did not converge at r = {listed}: those rows are NaN.", ConvergenceWarning)
    return table.assign(aic=2 * table["edf"] - 2 * table["loglik"])


def likelihood_ratio_test(first: Training, second: Training) -> pd.DataFrame:
    """Test the smaller of two nested models against the larger.

    The statistic is twice the difference in penalized log-likelihood, with the smaller model refitted on the larger's
    knots and λ.
    """
    if first.options.firth or second.options.firth:
        raise DataError(
            "With `firth`, two models have different penalties, so their likelihoods cannot be compared. Each term's "
            "own test is in `summary`, and in `table(overall_p=True)`."
        )
    small, large = sorted((first, second), key=_count_coefficients)
    _require_nested(small, large)
    large_refit = large.refit()
    small_refit = large_refit.with_data(small.sample.data).with_law(small.options.law)
    small_refit = small_refit.on_same_basis().at_same_smoothing()
    small_solution = small_refit.solve()
    if not small_solution.converged:
        raise DataError("The smaller model did not converge on the larger one's knots and smoothing value.")

    gain = large_refit.objective(large.solution) - small_refit.objective(small_solution)
    statistic = max(2 * gain, 0.0)
    df = _count_coefficients(large) - _count_coefficients(small)
    label = f"{_formulas(large)} against {_formulas(small)}"
    return chi_squared_table({label: (statistic, df)})


def _count_coefficients(training: Training) -> int:
    """Count the parameters in which nested models can differ."""
    params = training.solution.params
    return len(params.beta) + sum(len(block) for block in params.extra.values())


def _formulas(training: Training) -> str:
    layout = training.sample.layout
    if layout.law_formula is None:
        return layout.formula
    return f"{layout.formula} ({layout.law_formula.keyword}: {layout.law_formula.formula})"


def _require_nested(small: Training, large: Training) -> None:
    """Raise `DataError` unless `small` is a special case of `large`, and their likelihood ratio is chi-squared."""
    _require_same_law(small, large)
    _require_chi_squared(small, large)
    _require_same_family(small, large)
    _require_same_rows(small.sample.data, large.sample.data)
    if not _holds_all_terms(large, small) or _count_coefficients(small) == _count_coefficients(large):
        raise DataError("The models are not nested: one must hold all the terms of the other, and more. Compare `aic`.")


def _require_same_law(one: Training, other: Training) -> None:
    """Let each model's law refuse the comparison. A law with a keyword has the more helpful message, so it is first."""
    # A tilde sorts after every letter.
    for training in sorted((one, other), key=lambda model: model.solution.law.keyword or "~"):
        training.findings.refuse_comparison(one, other)


def _require_chi_squared(small: Training, large: Training) -> None:
    has_clusters = small.sample.data.cluster is not None or large.sample.data.cluster is not None
    if has_clusters and not small.solution.law.shares_clusters:
        raise DataError("With clusters or sampling weights the likelihood ratio is not chi-squared. Use `wald_test`.")
    for smooth in (*small.sample.layout.expansion.smooths, *large.sample.layout.expansion.smooths):
        if smooth.penalized:
            raise DataError(
                f"With the penalized term {smooth.label}, the likelihood ratio is not chi-squared. "
                "Use `term_tests` or `wald_test`, or compare `aic`."
            )


def _require_same_family(small: Training, large: Training) -> None:
    bases = small.solution.basis, large.solution.basis
    if any(basis.is_parametric for basis in bases) and type(bases[0]) is not type(bases[1]):
        raise DataError("The models differ in `distribution`, and this tests only terms. Compare `aic`.")
    one = small.solution.family
    other = large.solution.family
    if r_of(one) != r_of(other) or (r_of(one) is None and not eqx.tree_equal(one, other)):
        raise DataError("The models differ in `family`, so neither is nested in the other. Compare `aic`.")


def _require_same_rows(small: Observations, large: Observations) -> None:
    if len(small.left) != len(large.left):
        raise DataError(
            f"The models use different rows, {len(small.left):,} and {len(large.left):,}. Drop the rows with "
            "missing values first, and fit both to what is left."
        )
    for name in ("left", "right", "entry", "weights", "offset", "strata"):
        if not np.array_equal(getattr(small, name), getattr(large, name)):
            raise DataError(f"The models differ in `{name}`. They must share their rows, and differ only in terms.")


def _holds_all_terms(large: Training, small: Training) -> bool:
    """Return whether the columns of `large` span those of `small` at all times, in the law's own formula too."""
    small_rows, small_times = _covariate_changes(small)
    large_rows, large_times = _covariate_changes(large)
    rows = np.concatenate([small_rows, large_rows])
    times = np.concatenate([small_times, large_times])
    small_x = _covariates_at(small, rows, times)
    large_x = _covariates_at(large, rows, times)

    holds_law_terms = True
    if small.sample.layout.law_formula is not None:
        small_law_x = np.asarray(small.sample.data.law_x)[rows]
        large_law_x = np.asarray(large.sample.data.law_x)[rows]
        holds_law_terms = _spans(large_law_x, small_law_x)
    return _spans(large_x, small_x) and holds_law_terms


def _spans(many: np.ndarray, few: np.ndarray) -> bool:
    """Return whether the columns of `many` and a constant combine to give those of `few`."""
    few = few - few.mean(axis=0)
    many = many - many.mean(axis=0)
    orthonormal, _ = np.linalg.qr(many / np.linalg.norm(many, axis=0))
    residuals = few - orthonormal @ (orthonormal.T @ few)
    is_spanned = np.linalg.norm(residuals, axis=0) <= _SPAN_TOLERANCE * np.linalg.norm(few, axis=0)
    return bool(is_spanned.all())


def _covariate_changes(training: Training) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a row that has weight and a time just after which its covariates may be new."""
    data = training.sample.data
    entry = np.asarray(checked_rows(data).entry)
    if data.history is None:
        rows = np.arange(len(entry))
        times = entry
    else:
        rows = np.asarray(data.history.row)
        times = np.maximum(data.history.time, entry[rows])
    is_counted = data.weights[rows] > 0
    return rows[is_counted], times[is_counted]


def _covariates_at(training: Training, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return each row's covariates just after its time. As in the fit, they are centred before `tv` shapes them."""
    data = training.sample.data
    if data.history is None:
        return np.asarray(data.x - data.center)[rows]
    # Complex numbers sort by their real part and then by the other, so this searches by row and then by time.
    measurements = data.history.row + 1j * data.history.time
    latest = np.searchsorted(measurements, rows + 1j * times, "right") - 1
    x = np.asarray(data.history.x - data.center)[latest]
    shapes = training.solution.law.shapes
    if shapes is None:
        return x
    return x * np.asarray(shapes.at(np.nextafter(times, np.inf)))
