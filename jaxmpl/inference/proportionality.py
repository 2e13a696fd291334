"""A score test of proportional hazards, from the likelihood of the intervals themselves.

The alternative is `u = ∫ h0(t) exp(x·β + g(t) x·γ) dt`, tested at `γ = 0`: in another family, this tests that
family's own constant effect. No event time is imputed. `g` is a step function on a fine grid, so that each
integral of `g ψ` is exact; the test is valid for any `g`.
"""

from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.errors import ConvergenceWarning, DataError, check_choice, warn
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.hypotheses import chi_squared_table, quadratic_form, within_rank
from jaxmpl.inference.predictions.evaluation import basis_at, family_at
from jaxmpl.inference.predictions.times import refined
from jaxmpl.inference.row_terms import outer_sum


class _Steps:
    """The rows' basis terms, with the hazard multiplied by a step function."""

    def __init__(self, training: Training) -> None:
        data, basis = training.sample.data, training.solution.basis
        self.rows, self.grid = training.rows.design, refined(basis.breaks(), 256)
        self.integrals = basis_at(basis, self.grid).integral
        left = np.asarray(data.left)
        entry = np.zeros(len(left)) if data.entry is None else np.asarray(data.entry)
        times = entry, left, np.where(self.rows.interval, data.right, left)
        self.cells = [np.clip(np.searchsorted(self.grid, time) - 1, 0, len(self.grid) - 2) for time in times]
        self.rests = [
            basis_at(basis, t).integral - self.integrals[cell] for t, cell in zip(times, self.cells, strict=True)
        ]

    def terms(self, heights: np.ndarray) -> dict[str, np.ndarray]:
        """The counterparts of the baseline's matrices in the design, transposed."""
        pieces = heights[:, None] * np.diff(self.integrals, axis=0)
        before = np.cumsum(pieces, axis=0) - pieces
        entry, left, right = (
            before[c] + heights[c, None] * rest for c, rest in zip(self.cells, self.rests, strict=True)
        )
        # Within one step there is no need for a subtraction, which a narrow interval would not survive.
        within = (self.cells[1] == self.cells[2])[:, None]
        across = np.where(within, heights[self.cells[1], None] * self.rows.matrices["d"].T, right - left)
        return {"a": left - entry, "d": across} | ({"e": entry} if "e" in self.rows.matrices else {})


def proportionality_test(training: Training, robust: bool, transform: str) -> pd.DataFrame:
    """`Model.proportional_hazards_test`."""
    check_choice("transform", transform, ("survival", "time"))
    data, rows, terms = training.sample.data, training.rows, training.sample.layout.covariates.terms
    if not terms:
        raise DataError("The model has no covariates, so there are no hazards to be proportional.")
    x, weights, steps = np.asarray(data.x - data.center), np.asarray(data.weights), _Steps(training)
    thetas = np.reshape(training.solution.params.theta, (data.n_strata, -1))
    g = steps.grid
    if transform == "survival":
        # The fitted curves of an average row, so that g is spread evenly over the events.
        risk, shares = np.exp(np.average(data.offset, weights=weights)), np.bincount(training.strata, weights)
        g = -np.exp(-family_at(training.solution.family, 0.0, risk * steps.integrals @ thetas.T).cumulative) @ shares
    g = (g[1:] + g[:-1] - g[0] - g[-1]) / (g[-1] - g[0])

    # How each of the baseline's scalars moves with `x·γ`, to first and second order, and how its slope follows.
    theta, moved, slopes = thetas[training.strata], steps.terms(g), rows.derivatives
    once, twice = (
        {k: np.sum(part * theta, axis=1) for k, part in found.items()} for found in (moved, steps.terms(g**2))
    )
    follows = {
        name: sum(second * once[k] for k in once if (second := slopes.mixed(name, k)) is not None) + np.zeros(len(x))
        for name in ("eta", *once)
    }
    drift: Any = sum(slopes.first[k] * once[k] for k in once)
    scores, weighted = x * drift[:, None], x.T * -weights
    own = (weighted * sum(slopes.first[k] * twice[k] + follows[k] * once[k] for k in once)) @ x
    with_theta = np.transpose(sum(moved[k].T * slopes.first[k] + rows.design.matrices[k] * follows[k] for k in once))
    cross = np.hstack(
        [(weighted * follows["eta"]) @ x]
        + [weighted[:, training.strata == s] @ with_theta[training.strata == s] for s in range(data.n_strata)]
    )
    adjustment = np.asarray(training.solution.covariance) @ cross.T
    variance = own - cross @ adjustment
    if robust:
        variance = outer_sum(scores - training.projected_scores(adjustment), data)

    # A coefficient's change over time can only be seen where the visits separate early from late.
    score, plain = weights @ scores, slopes.first["eta"]
    apart = drift - plain * (weights @ (drift * plain)) / (weights @ plain**2)
    visible = weights @ apart**2 > 1e-10 * (weights @ plain**2)
    tests = {}
    for name, chosen in [*terms.items(), ("(all terms)", list(range(len(score))))]:
        statistic = quadratic_form(score[chosen], variance[np.ix_(chosen, chosen)])
        tests[name] = statistic if visible else np.nan, len(chosen)
    table = chi_squared_table(tests)
    if table["p"].isna().any():
        unknown = ", ".join(map(repr, table.index[table["p"].isna()]))
        warn(f"The data say too little about change over time to test {unknown}: the test is NaN.", ConvergenceWarning)
    return chi_squared_table(within_rank(tests, training.sample.layout.clusters if robust else None))
