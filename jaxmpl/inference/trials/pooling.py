"""Rubin's rules, which combine the fits of one model to several imputed copies of a table."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxmpl.engine.wald import normal_quantile, quadratic_form
from jaxmpl.frames.new_data.populations import probe_rows
from jaxmpl.hazards.distributions import distribution_of
from jaxmpl.hazards.families import r_of
from jaxmpl.inference.fitted import Coefficient, Fitted, TermTests, Test
from jaxmpl.inference.laws.base import Findings
from jaxmpl.inference.trials.contrasts import Contrasts
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import DataError, gathered_warnings


class Combined(NamedTuple):
    """These are pooled estimates, each with its error, its degrees of freedom and its share of missing information."""

    value: np.ndarray
    se: np.ndarray
    df: np.ndarray
    missing: np.ndarray


@np.errstate(all="ignore")
def combined(values: np.ndarray, errors: np.ndarray, complete_df: float) -> Combined:
    """Pool the estimates along their first axis. The degrees of freedom are Barnard and Rubin's."""
    n_copies = len(values)
    between = (1 + 1 / n_copies) * np.var(values, axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    share = np.where(total > 0, between / total, 0)
    df = 1 / (share**2 / (n_copies - 1) + 1 / _observed_df(complete_df, share))
    missing = share + (1 - share) * 2 / (df + 3)
    return Combined(np.mean(values, axis=0), np.sqrt(total), df, missing)


def _observed_df(complete_df: float, share: np.ndarray | float) -> np.ndarray:
    return np.asarray((complete_df + 1) / (complete_df + 3) * complete_df * (1 - share))


def joint_test(values: np.ndarray, covariances: np.ndarray, complete_df: float) -> tuple[float, float, float]:
    """Return the F statistic that some independent contrasts are all zero, the df of its denominator, and its `p`.

    The arrays have the copies on their first axis. For several contrasts this is the test of Li, Raghunathan and Rubin,
    whose degrees of freedom are lowered for a small sample as Barnard and Rubin's are.
    """
    n_copies, size = values.shape
    within = covariances.mean(axis=0)
    between = (1 + 1 / n_copies) * np.cov(values.T).reshape(size, size)
    rise = np.trace(np.linalg.solve(within, between)) / size
    statistic = quadratic_form(values.mean(axis=0), within) / size / (1 + rise)
    if size == 1:
        df = combined(values, np.sqrt(covariances[:, 0]), complete_df).df.item()
    else:
        spread = size * (n_copies - 1)
        with np.errstate(divide="ignore"):
            large_df = 4 + (spread - 4) * (1 + (1 - 2 / spread) / rise) ** 2 if spread > 4 else np.nan
            large_df = large_df if spread > 4 else spread * (1 + 1 / size) * (1 + 1 / rise) ** 2 / 2
        df = float(1 / (1 / large_df + 1 / _observed_df(complete_df, rise / (1 + rise))))
    return statistic, df, float(special.fdtrc(size, df, statistic))


def combined_contrasts(copies: list[Contrasts], complete_df: float) -> Contrasts:
    """Pool the contrasts of `compare`. Each side of an interval keeps its own allowances."""
    if any(not copy.keys.equals(copies[0].keys) for copy in copies):
        raise DataError("The copies have different values of the column. Give those to compare, as {column: values}.")
    values = np.array([copy.value for copy in copies])
    plain, down, up = (
        combined(values, np.array([getattr(copy, name) for copy in copies]), complete_df)
        for name in ("se", "se_down", "se_up")
    )
    return Contrasts(copies[0].keys, plain.value, plain.se, down.se, up.se, copies[0].n_levels, plain.df)


@np.errstate(all="ignore")
def combined_curves(copies: list[pd.DataFrame], level: float, complete_df: float) -> pd.DataFrame:
    """Pool tables of a hazard, a density or a cumulative hazard, on the log scale.

    Where a copy's curve is zero or infinite, the result is the mean, with the widest of their limits.
    """
    z = normal_quantile(level)
    estimate, se, lower, upper = np.array([copy[["estimate", "se", "lower", "upper"]] for copy in copies]).T.swapaxes(
        1, 2
    )
    logs = np.log(estimate)
    plain = combined(logs, se / estimate, complete_df)
    reach = special.stdtrit(plain.df, (1 + level) / 2)
    down = combined(logs, (logs - np.log(lower)) / z, complete_df).se
    up = combined(logs, (np.log(upper) - logs) / z, complete_df).se
    pooled = np.exp(plain.value)
    is_ordinary = np.isfinite(plain.value + plain.df)
    return copies[0].assign(
        estimate=np.where(is_ordinary, pooled, estimate.mean(axis=0)),
        se=np.where(is_ordinary, pooled * plain.se, se.mean(axis=0)),
        lower=np.where(is_ordinary, pooled * np.exp(-reach * down), lower.min(axis=0)),
        upper=np.where(is_ordinary, pooled * np.exp(reach * up), upper.max(axis=0)),
    )


@dataclasses.dataclass(frozen=True)
class PooledFit(Fitted):
    """This is the record of the pooled coefficients, for tables. Its baseline is the first copy's, and is not used."""

    copies: tuple[Fitted, ...] = ()

    @property
    def findings(self) -> Findings:
        """A law's own parameters are not pooled."""
        return Findings()

    @property
    def complete_df(self) -> float:
        """The degrees of freedom if nothing were missing: the events less the coefficients, or the clusters less 1."""
        if self.covariance == "robust" and self.layout.clusters:
            return max(self.layout.clusters - 1, 1)
        counts = self.subject_counts
        events = sum(self.counts.values()) - self.counts["right-censored"] if counts is None else counts.total[1]
        return max(events - len(self.terms), 1)

    def of_copies(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each copy's contrasts, for a row of weights on the coefficients each, and their covariances."""
        size = len(self.terms)
        values = [weights @ np.asarray(copy.solution.params.beta) for copy in self.copies]
        covariances = [weights @ np.asarray(copy.solution.covariance)[:size, :size] @ weights.T for copy in self.copies]
        return np.array(values), np.array(covariances)

    def pooled_coefficients(self) -> Combined:
        """Return Rubin's figures for every coefficient."""
        solutions = [copy.solution for copy in self.copies]
        values = np.array([solution.params.beta for solution in solutions])
        return combined(values, np.array([solution.se for solution in solutions]), self.complete_df)

    def coefficient(self, position: int, name: str, level: float, interval: str) -> Coefficient:
        coef, se, df, _ = (float(figures[position]) for figures in self.pooled_coefficients())
        reach = special.stdtrit(df, (1 + level) / 2) * se
        return Coefficient(coef, se, coef - reach, coef + reach, p=2 * special.stdtr(df, -abs(coef) / se))

    def joint_p(self, positions: Sequence[int], interval: str = "wald") -> float:
        _, _, p = joint_test(*self.of_copies(np.eye(len(self.terms))[list(positions)]), self.complete_df)
        return p


def pooled_fit(copies: list[Fitted]) -> PooledFit:
    """Return the record of these fits together. Raise `DataError` unless they are of one model and one table."""
    first = copies[0]
    for number, copy in enumerate(copies, 1):
        copy.refuse_selection("`pool`")
        if not copy.converged:
            raise DataError(f"Model {number} did not converge, and leaving it out would bias the rest. {copy.notes[0]}")
        if copy.firth:
            raise DataError("A model with `firth` cannot be pooled: Rubin's rules need estimates that are near normal.")
        for what, value in _identity_of(copy).items():
            if value != _identity_of(first)[what]:
                raise DataError(
                    f"Models 1 and {number} differ in their {what}: {_identity_of(first)[what]} and {value}. "
                    "Only fits of one model, to copies of one table, can be pooled."
                )
    _refuse_learned_columns(copies)

    untested = Test(np.nan, np.nan, np.nan)
    counts = first.subject_counts
    if counts is not None:
        # A level's count is known only if nothing in it was imputed.
        others = [copy.subject_counts.ones for copy in copies if copy.subject_counts is not None]
        ones = {name: count for name, count in counts.ones.items() if all(own.get(name) == count for own in others)}
        counts = counts._replace(ones=ones)
    beta = np.mean([copy.solution.params.beta for copy in copies], axis=0)
    return PooledFit(
        layout=first.layout,
        solution=replace_fields(first.solution, params=Params(beta, first.solution.params.theta)),
        covariance=first.covariance,
        rule=first.rule,
        counts=first.counts,
        converged=True,
        notes=list(dict.fromkeys(note for copy in copies for note in copy.notes)),
        term_tests=dict.fromkeys(first.term_tests, TermTests(np.nan, np.nan, untested, untested)),
        saved_subject_counts=counts,
        copies=tuple(copies),
    )


def _identity_of(fitted: Fitted) -> dict[str, object]:
    """Return all that the fits to imputed copies have in common, by words for it."""
    layout = fitted.layout
    law = fitted.solution.law
    return {
        "terms": fitted.terms.tolist(),
        "levels": {name: list(levels) for name, levels in layout.levels().items()},
        "strata": layout.strata.columns,
        "family": (type(law.family).__name__, r_of(law.family)),
        "distribution": distribution_of(fitted.solution.basis, law.family),
        "kind of model": (
            law.keyword,
            layout.shared_by,
            None if layout.law_formula is None else layout.law_formula.formula,
        ),
        "offset and weights": (layout.offset, layout.weights),
        "covariance": fitted.covariance,
        "unit of time": layout.time_unit,
        "number of rows": sum(fitted.counts.values()),
    }


def _refuse_learned_columns(copies: list[Fitted]) -> None:
    """Raise `DataError` if a ratio's column means something else in each copy, as `scale` of an imputed one does."""
    first = copies[0]
    if first.layout.covariates.recipe is None:
        return
    frame = probe_rows([first.layout])
    ratios = first.layout.expansion.ratios
    with gathered_warnings():
        expected = first.layout.matrix(frame)[:, ratios]
        for copy in copies[1:]:
            differs = ~np.isclose(copy.layout.matrix(frame)[:, ratios], expected, rtol=1e-8).all(axis=0)
            if differs.any():
                raise DataError(
                    f"The models differ in their terms: {first.terms[ratios][differs.argmax()]} is worked out from "
                    "each copy's own values. Give it fixed knots, bounds or constants, or compute it as a column."
                )
