"""A score test of proportional hazards, from the likelihood of the intervals themselves.

The alternative is `u = ∫ h0(t) exp(x·β + g(t) x·γ) dt`, tested at `γ = 0`. In another family, this tests that family's
own constant effect. No event time is imputed. `g` is a step function on a fine grid, so that each integral of `g ψ` is
exact, and the test is valid for any `g`.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxmpl.basis.base import Basis
from jaxmpl.engine.wald import quadratic_form
from jaxmpl.frames.layout import Layout
from jaxmpl.hazards.transition import Scalars, piece_integral
from jaxmpl.inference.advice import with_advice
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.hypotheses import chi_squared_table, within_rank
from jaxmpl.inference.predictions.evaluation import VALUE_LENGTHS, basis_at, curve_values, with_slopes
from jaxmpl.inference.predictions.times import refined
from jaxmpl.inference.row_pieces import RowPieces
from jaxmpl.inference.row_terms import Part, variance_of_scores
from jaxmpl.inference.score_tests import (
    AddedColumns,
    added_columns,
    adjusted_scores,
    over_parts,
    robust_variance,
    score_test,
)
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.likelihood.params import BETA, THETA, Params, block_positions
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, warn
from jaxmpl.runtime.padding import elementwise
from jaxmpl.runtime.tiers import Tiered

_ALL = "(all terms)"
_REJECTED = 0.05
_STEPS_BETWEEN_KNOTS = 256


class _Steps(NamedTuple):
    """The function `g` has its `heights` between the times of the `grid`, where the basis has these `integrals`.

    They have a leading axis for the strata, whose length is 1 unless the basis is parametric.
    """

    basis: Basis
    grid: np.ndarray
    integrals: np.ndarray
    heights: np.ndarray

    def masses(self, pieces: RowPieces, strata: np.ndarray) -> list[np.ndarray]:
        """Return the pieces' `mass` with the hazard multiplied by `g`, and with it multiplied by `g²`."""
        first, last = (
            np.clip(np.searchsorted(self.grid, times) - 1, 0, len(self.heights) - 1)
            for times in (pieces.start, pieces.stop)
        )
        to_start = basis_at(self.basis.in_strata(strata), pieces.start).integral
        own = strata % len(self.integrals)
        masses = []
        for heights in (self.heights, self.heights**2):
            # This is the last step's height times the whole mass, less what the earlier steps lack of it. Within one
            # step that leaves no subtraction, which a narrow interval would not survive.
            rises = np.diff(heights, prepend=heights[0])[:, None]
            sums = np.cumsum(rises * self.integrals[:, :-1], axis=1)
            lacking = sums[own, last] - sums[own, first] - (heights[last] - heights[first])[:, None] * to_start
            masses.append(heights[last, None] * pieces.mass - lacking)
        return masses


def _rising_steps(training: Training, transform: str) -> _Steps:
    """Return the `g` that rises from -1 to 1, in step with time or with the fall of survival."""
    data = training.sample.data
    solution = training.solution
    grid = refined(solution.basis.breaks(), _STEPS_BETWEEN_KNOTS)
    thetas = np.atleast_2d(solution.params.theta)
    basis = solution.basis.at(thetas)
    integrals = basis_at(basis.in_strata(np.arange(len(thetas))[:, None]), grid[None]).integral
    rising = grid
    if transform == "survival":
        # These are the fitted curves of an average row, so that `g` is spread evenly over the events.
        eta = np.average(data.offset, weights=data.weights)
        scalars = {"eta": eta, "a": (integrals @ thetas[..., None])[..., 0].T}
        curves = curve_values(OrdinaryLaw(solution.family), "survival", scalars, 0.0, grid[:, None])
        rising = -curves @ np.bincount(training.strata, data.weights)
    heights = (rising[1:] + rising[:-1] - rising[0] - rising[-1]) / (rising[-1] - rising[0])
    return _Steps(basis, grid, integrals, heights)


@Tiered
def _tilt_of_pieces(scalars: Scalars) -> tuple[Array, Scalars]:
    """Return the slope of each piece's integral in `tilt`, which is `x·γ`, and the derivatives of that slope."""

    def integral(scalars: Scalars) -> Array:
        # Up to the second order in the tilt, `∫ exp(tilt g) h0` adds these two terms to the plain mass.
        added_mass = scalars["tilt"] * scalars["once"] + scalars["tilt"] ** 2 / 2 * scalars["twice"]
        return piece_integral(scalars["eta"], added_mass)

    return with_slopes(lambda scalars: with_slopes(integral, scalars)[1]["tilt"], scalars)


def _tilted_part(part: Part, params: Params, steps: _Steps, directions: np.ndarray) -> tuple[AddedColumns, np.ndarray]:
    """Expand some rows in `γ`, for these combinations of their columns. Also return each row's score in `g` alone."""
    design, _, derivatives = part.rows
    x = np.asarray(design.matrices["eta"]).T
    strata = np.zeros(len(x), int) if design.strata is None else np.asarray(design.strata)
    thetas = np.atleast_2d(params.theta)
    positions = block_positions(params)

    # The scalars are not linear in `γ`, so their own curvature adds to the Hessian.
    moves = {}
    curvature = np.zeros((directions.shape[1], directions.shape[1]))
    with_beta = np.zeros((directions.shape[1], x.shape[1]))
    with_theta = np.zeros((directions.shape[1], *thetas.shape))
    scores_in_g = np.zeros(len(x))
    for name, pieces in part.pieces.items():
        row = pieces.row
        tested_x = pieces.x @ directions
        mass_once, mass_twice = steps.masses(pieces, strata[row])
        once, twice = (np.sum(mass * thetas[strata[row]], axis=1) for mass in (mass_once, mass_twice))
        scalars = {"eta": pieces.eta, "tilt": np.zeros(len(once)), "once": once, "twice": twice}
        slopes, seconds = elementwise(_tilt_of_pieces, scalars, VALUE_LENGTHS)
        moves[name] = pieces.by_row(tested_x, np.asarray(slopes))
        scores_in_g += derivatives.first[name] * pieces.by_row(np.asarray(slopes))
        pulled = tested_x.T * np.asarray(design.weights * derivatives.first[name])[row]
        curvature += (pulled * seconds["tilt"]) @ tested_x
        with_beta += (pulled * seconds["eta"]) @ (pieces.x - x[row])
        for stratum in range(len(thetas)):
            in_stratum = strata[row] == stratum
            with_theta[:, stratum] += (pulled[:, in_stratum] * seconds["once"][in_stratum]) @ mass_once[in_stratum]

    added = added_columns(part.rows, params, moves)
    added.cross[:, positions[BETA]] -= with_beta
    added.cross[:, positions[THETA]] -= with_theta.reshape(len(with_theta), -1)
    return added._replace(information=added.information - curvature), scores_in_g


def _tilted(training: Training, steps: _Steps, directions: np.ndarray) -> tuple[AddedColumns, np.ndarray, np.ndarray]:
    """Expand all the rows in `γ`. Also return each row's score in `g` alone, and its score in `η`."""
    expansions = []
    scores_in_g = []
    scores_in_eta = []
    for part in training.parts():
        added, in_g = _tilted_part(part, training.solution.params, steps, directions)
        expansions.append(added)
        scores_in_g.append(in_g)
        scores_in_eta.append(part.rows.derivatives.first["eta"])
    return over_parts(expansions), np.concatenate(scores_in_g), np.concatenate(scores_in_eta)


def _directions(training: Training) -> dict[str, np.ndarray]:
    """Return the combinations of columns to test for each term. A penalized one is tested as a whole, and `tv` not."""
    law = training.solution.law
    if law.shares_clusters:
        raise DataError(
            f"The test of proportional hazards cannot take a model with a `{law.keyword}`. Write tv(x) in the formula, "
            f"and read its test in `term_tests`, which allows for the {law.keyword}."
        )
    expansion = training.sample.layout.expansion
    beta = np.asarray(training.solution.params.beta)
    identity = np.eye(len(beta))
    kinds = {smooth.label: smooth.kind for smooth in expansion.smooths}
    directions = {}
    for name, positions in expansion.terms.items():
        if name not in kinds:
            directions[name] = identity[:, positions]
        elif kinds[name] in ("s", "ridge"):
            directions[name] = identity[:, positions] @ beta[positions, None]
    if not directions:
        reason = "only `tv` terms, whose own tests are in `term_tests`" if kinds else "no covariates"
        raise DataError(f"The model has {reason}, so there are no hazards to be proportional.")
    return directions


def proportionality_test(training: Training, robust: bool, transform: str) -> pd.DataFrame:
    """Return the table of `Model.proportional_hazards_test`."""
    check_choice("transform", transform, ("survival", "time"))
    layout = training.sample.layout
    directions = _directions(training)
    steps = _rising_steps(training, transform)
    added, scores_in_g, scores_in_eta = _tilted(training, steps, np.hstack(list(directions.values())))
    test = score_test(training, added)
    variance = robust_variance(training, added, test) if robust else test.information
    is_visible = _separates_early_from_late(np.asarray(training.sample.data.weights), scores_in_g, scores_in_eta)

    every_column = np.arange(len(test.score))
    ends = np.cumsum([columns.shape[1] for columns in directions.values()])
    columns_of_tests = dict(zip(directions, np.split(every_column, ends[:-1]), strict=True)) | {_ALL: every_column}
    statistics = {}
    for name, columns in columns_of_tests.items():
        statistic = quadratic_form(test.score[columns], variance[np.ix_(columns, columns)])
        statistics[name] = (statistic if is_visible else np.nan, len(columns))
    unknown = ", ".join(repr(name) for name, (statistic, _) in statistics.items() if np.isnan(statistic))
    if unknown:
        warn(f"The data say too little about change over time to test {unknown}: the test is NaN.", ConvergenceWarning)
    table = chi_squared_table(within_rank(statistics, layout.clusters if robust else None))
    return with_advice(table, _next_step(layout, table))


def _separates_early_from_late(weights: np.ndarray, scores_in_g: np.ndarray, scores_in_eta: np.ndarray) -> bool:
    """Return whether the visits could show a change over time, or whether `g` acts just as a constant would."""
    squares = weights @ scores_in_eta**2
    unexplained = scores_in_g - scores_in_eta * (weights @ (scores_in_g * scores_in_eta)) / squares
    return bool(weights @ unexplained**2 > 1e-10 * squares)


def effects_by_period(training: Training, robust: bool, columns: list[int]) -> pd.DataFrame:
    """Return each of these coefficients as it would be if it alone were free in each period, by one Newton step.

    The periods hold equal shares of the fitted events. There is a row for each: `term`, `start`, `end`, `coef`, `se`.
    """
    _directions(training)
    layout = training.sample.layout
    rising = _rising_steps(training, "survival")
    n_periods = 4 if np.sum(np.isfinite(training.sample.data.right)) >= 100 else 3
    period_of_step = np.minimum((rising.heights + 1) / 2 * n_periods, n_periods - 1).astype(int)
    edges = rising.grid[np.searchsorted(period_of_step, np.arange(n_periods + 1))].clip(max=layout.follow_up.max())

    def tilted_in(*periods: int) -> AddedColumns:
        steps = rising._replace(heights=1.0 * np.isin(period_of_step, periods))
        return _tilted(training, steps, np.eye(len(layout.names))[:, columns])[0]

    # Each period after the first has a change of its own. The information is a quadratic form in `g`, so that between
    # two periods follows from that of their union.
    alone = [tilted_in(period) for period in range(1, n_periods)]
    information = np.zeros((len(columns), len(alone), len(alone)))
    for one, other in itertools.combinations_with_replacement(range(len(alone)), 2):
        between = alone[one].information
        if one != other:
            between = (tilted_in(one + 1, other + 1).information - between - alone[other].information) / 2
        information[:, one, other] = information[:, other, one] = np.diagonal(between)

    influence = training.influence() if robust else None
    tables = []
    for index, column in enumerate(columns):
        scores = np.transpose([added.scores[:, index] for added in alone])
        changes = AddedColumns(scores, information[index], np.array([added.cross[index] for added in alone]))
        coef, variance = _one_step(training, column, changes, influence)
        figures = {"start": edges[:-1], "end": edges[1:], "coef": coef, "se": np.sqrt(variance)}
        tables.append(pd.DataFrame({"term": layout.names[column], **figures}))
    return pd.concat(tables, ignore_index=True)


def _one_step(
    training: Training, column: int, changes: AddedColumns, influence: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return one coefficient in each period, and its variance. That is robust if the rows' `influence` is given."""
    solution = training.solution
    test = score_test(training, changes)
    n_periods = len(test.score) + 1
    if not np.isfinite(quadratic_form(np.ones(len(test.score)), test.information)):
        return np.full(n_periods, np.nan), np.full(n_periods, np.nan)
    # A period's coefficient moves by the score times its column of this matrix.
    levers = np.linalg.solve(test.information, (np.eye(n_periods)[:, 1:] - test.adjustment[column]).T)
    coef = solution.params.beta[column] + test.score @ levers
    if influence is None:
        return coef, solution.covariance[column, column] + np.sum(levers * (test.information @ levers), axis=0)
    moves = influence[:, [column]] + adjusted_scores(training, changes, test) @ levers
    return coef, np.diagonal(variance_of_scores(moves, training.sample.data))


def _next_step(layout: Layout, table: pd.DataFrame) -> str | None:
    if not (table["p"] < _REJECTED).any():
        return None
    name = table["p"].drop(_ALL).fillna(1).idxmin()
    example = "x"
    if name in layout.covariates.terms and ":" not in name:
        needs_quotes = name in layout.covariates.columns and not name.isidentifier()
        example = f"`{name}`" if needs_quotes else name
    return (
        f"The test rejects at the {_REJECTED:.0%} level, most clearly for {name}. To let an effect change with time, "
        f"write tv({example}) in the formula, or tv({example}, breaks=[...]) for one ratio a period."
    )
