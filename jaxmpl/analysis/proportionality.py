"""A score test of proportional hazards, from the likelihood of the intervals themselves.

The alternative is `h0(t) exp(x·β + g(t) x·γ)`, tested at `γ = 0`. No event time is imputed. `g` is a step
function on a fine grid, so that each integral of `g ψ` is exact; the test is valid for any `g`.
"""

import numpy as np
import pandas as pd

from jaxmpl.analysis.curves import basis_at, refined
from jaxmpl.analysis.fitted import Training
from jaxmpl.analysis.hypotheses import chi_squared_table, quadratic_form
from jaxmpl.engine.options import check_choice
from jaxmpl.errors import ConvergenceWarning, DataError, warn


class _Steps:
    """The rows' basis terms, with the hazard multiplied by a step function."""

    def __init__(self, training: Training) -> None:
        data, basis = training.sample.data, training.solution.basis
        self.rows, self.grid = training.rows, refined(np.asarray(basis.knots), 256)
        self.integrals = basis_at(basis, self.grid)[1]
        left = np.asarray(data.left)
        entry = np.zeros(len(left)) if data.entry is None else np.asarray(data.entry)
        times = entry, left, np.where(self.rows.interval, data.right, left)
        self.cells = [np.clip(np.searchsorted(self.grid, time) - 1, 0, len(self.grid) - 2) for time in times]
        self.rests = [basis_at(basis, t)[1] - self.integrals[cell] for t, cell in zip(times, self.cells, strict=True)]

    def terms(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The counterparts of `survived` and `event`."""
        pieces = heights[:, None] * np.diff(self.integrals, axis=0)
        before = np.cumsum(pieces, axis=0) - pieces
        entry, left, right = (
            before[c] + heights[c, None] * rest for c, rest in zip(self.cells, self.rests, strict=True)
        )
        # Within one step there is no need for a subtraction, which a narrow interval would not survive.
        within = (self.cells[1] == self.cells[2])[:, None]
        return left - entry, np.where(within, heights[self.cells[1], None] * self.rows.event, right - left)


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
        g = -np.exp(-risk * steps.integrals @ thetas.T) @ shares
    g = (g[1:] + g[:-1] - g[0] - g[-1]) / (g[-1] - g[0])

    theta, (survived, event) = thetas[training.strata], steps.terms(g)
    a, d, a_twice, d_twice = (np.sum(part * theta, axis=1) for part in (survived, event, *steps.terms(g**2)))
    slopes = rows.derivatives
    drift = slopes.l_a * a + slopes.l_d * d
    scores = x * drift[:, None]
    weighted = x.T * -weights
    own = (weighted * (slopes.l_a * a_twice + slopes.l_d * d_twice + slopes.l_d_d * d**2)) @ x
    with_theta = survived * slopes.l_a[:, None] + event * slopes.l_d[:, None] + rows.event * (slopes.l_d_d * d)[:, None]
    cross = np.hstack(
        [(weighted * (slopes.l_a * a + slopes.l_eta_d * d)) @ x]
        + [weighted[:, training.strata == s] @ with_theta[training.strata == s] for s in range(data.n_strata)]
    )
    adjustment = np.asarray(training.solution.covariance) @ cross.T
    variance = own - cross @ adjustment
    if robust:
        variance = _empirical_variance(scores - training.projected_scores(adjustment), weights, data.cluster)

    # A coefficient's change over time can only be seen where the visits separate early from late.
    score = weights @ scores
    apart = drift - slopes.l_eta * (weights @ (drift * slopes.l_eta)) / (weights @ slopes.l_eta**2)
    visible = weights @ apart**2 > 1e-10 * (weights @ slopes.l_eta**2)
    tests = {}
    for name, chosen in [*terms.items(), ("(all terms)", list(range(len(score))))]:
        statistic = quadratic_form(score[chosen], variance[np.ix_(chosen, chosen)])
        tests[name] = statistic if visible else np.nan, len(chosen)
    table = chi_squared_table(tests)
    if table["p"].isna().any():
        unknown = ", ".join(map(repr, table.index[table["p"].isna()]))
        warn(f"The data say too little about change over time to test {unknown}: the test is NaN.", ConvergenceWarning)
    return table


def _empirical_variance(scores: np.ndarray, weights: np.ndarray, cluster: object) -> np.ndarray:
    if cluster is None:
        return (scores.T * weights) @ scores
    totals = pd.DataFrame(scores * weights[:, None]).groupby(np.asarray(cluster)).sum().to_numpy()
    return totals.T @ totals
