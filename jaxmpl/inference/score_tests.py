"""The score test of added columns: would further coefficients `γ`, which the fit holds at zero, improve it?

A test only has to say how each row's scalars move with `γ`. The rows' derivatives in those scalars, which come from
autodiff of the law, then give the score in `γ` and its information.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxmpl.inference.fitted import Training
from jaxmpl.inference.row_terms import RowTerms, summed_scores, variance_of_scores
from jaxmpl.likelihood.params import Params


class AddedColumns(NamedTuple):
    """This is the log-likelihood of some rows, to second order in `γ`.

    Attributes:
        scores: Each row's unweighted score in `γ`.
        information: The information in `γ`.
        cross: The information between `γ` and the fitted parameters.
    """

    scores: np.ndarray
    information: np.ndarray
    cross: np.ndarray


class ScoreTest(NamedTuple):
    """This is what is left of the added columns once the fitted parameters have moved to make up for them.

    Attributes:
        score: The score in `γ`.
        information: The information in `γ` that the fitted parameters leave.
        adjustment: How far those parameters move back for each unit of `γ`.
    """

    score: np.ndarray
    information: np.ndarray
    adjustment: np.ndarray


def added_columns(rows: RowTerms, params: Params, moves: Mapping[str, np.ndarray]) -> AddedColumns:
    """Expand the rows' log-likelihood in `γ`, where each scalar named in `moves` gains its matrix times `γ`."""
    derivatives = rows.derivatives
    weights = np.asarray(rows.design.weights)[:, None]
    scores = sum(np.asarray(derivatives.first[name])[:, None] * move for name, move in moves.items())
    information = 0.0
    cross = 0.0
    for name, move in moves.items():
        seconds = derivatives.with_respect_to(name)
        cross -= summed_scores(rows.design, seconds, params, weights * move)
        for other in moves.keys() & seconds.keys():
            information -= move.T @ (weights * np.asarray(seconds[other])[:, None] * moves[other])
    return AddedColumns(np.asarray(scores), np.asarray(information), np.asarray(cross))


def over_parts(parts: Iterable[AddedColumns]) -> AddedColumns:
    """Join the expansions of several parts of the rows."""
    scores, information, cross = zip(*parts, strict=True)
    return AddedColumns(np.concatenate(scores), np.sum(information, axis=0), np.sum(cross, axis=0))


def score_test(training: Training, added: AddedColumns) -> ScoreTest:
    """Return the score in the added columns, and its variance if the model is right."""
    adjustment = np.asarray(training.solution.covariance) @ added.cross.T
    score = np.asarray(training.sample.data.weights) @ added.scores
    return ScoreTest(score, added.information - added.cross @ adjustment, adjustment)


def adjusted_scores(training: Training, added: AddedColumns, test: ScoreTest) -> np.ndarray:
    """Return each row's score in `γ`, less the part that the fitted parameters take up."""
    return added.scores - training.projected_scores(test.adjustment)


def robust_variance(training: Training, added: AddedColumns, test: ScoreTest) -> np.ndarray:
    """Return the variance of the score that allows for clusters, sampling weights or a wrong model."""
    return variance_of_scores(adjusted_scores(training, added, test), training.sample.data)
