"""A score test of proportional hazards, from the likelihood of the intervals themselves.

The alternative is `u = ∫ h0(t) exp(x·β + g(t) x·γ) dt`, tested at `γ = 0`: in another family, this tests that
family's own constant effect. No event time is imputed. `g` is a step function on a fine grid, so that each
integral of `g ψ` is exact; the test is valid for any `g`.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.frames.layout import Layout
from jaxmpl.inference.advice import with_advice
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.hypotheses import chi_squared_table, quadratic_form, within_rank
from jaxmpl.inference.predictions.evaluation import basis_at, family_at
from jaxmpl.inference.predictions.times import refined
from jaxmpl.inference.row_terms import Part, in_parts, outer_sum
from jaxmpl.inference.stretches import Stretches
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, warn

_ALL, _REJECTED = "(all terms)", 0.05


class _Steps:
    """The function `g`, from -1 to 1, and the basis multiplied by it."""

    def __init__(self, training: Training, transform: str) -> None:
        data, self.basis = training.sample.data, training.solution.basis
        self.thetas = np.reshape(training.solution.params.theta, (data.n_strata, -1))
        g = self.grid = refined(self.basis.breaks(), 256)
        self.integrals = basis_at(self.basis, self.grid).integral
        if transform == "survival":
            # The fitted curves of an average row, so that g is spread evenly over the events.
            risk = np.exp(np.average(data.offset, weights=data.weights))
            curves = family_at(training.solution.family, 0.0, risk * self.integrals @ self.thetas.T).cumulative
            g = -np.exp(-curves) @ np.bincount(training.strata, data.weights)
        self.g = (g[1:] + g[:-1] - g[0] - g[-1]) / (g[-1] - g[0])

    def masses(self, stretch: Stretches) -> list[np.ndarray]:
        """The stretches' `mass` with the hazard multiplied by `g`, and by `g²`."""
        times = stretch.start, stretch.stop
        first, last = (np.clip(np.searchsorted(self.grid, time) - 1, 0, len(self.g) - 1) for time in times)
        early, found = basis_at(self.basis, stretch.start).integral, []
        for heights in (self.g, self.g**2):
            # The last step's height times the whole mass, less what the earlier steps lack of it. Within one step
            # that leaves no subtraction, which a narrow interval would not survive.
            rises = np.diff(heights, prepend=heights[0])[:, None]
            sums = np.cumsum(rises * self.integrals[:-1], axis=0)
            lacking = sums[last] - sums[first] - (heights[last] - heights[first])[:, None] * early
            found.append(heights[last, None] * stretch.mass - lacking)
        return found


class _Shares(NamedTuple):
    """Of some rows: each one's score in `γ` and in `η`, and in `g` alone; the information in `γ`, and with the rest."""

    scores: np.ndarray
    plain: np.ndarray
    drift: np.ndarray
    own: np.ndarray
    cross: np.ndarray


def _shares(part: Part, steps: _Steps, directions: np.ndarray) -> _Shares:
    data, (block, _, slopes), stretches = part
    weights, x = np.asarray(data.weights), np.asarray(block.matrices["eta"]).T
    strata = np.zeros(len(x), int) if data.strata is None else np.asarray(data.strata)

    def by_stratum(left: np.ndarray, right: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return np.hstack([left[codes == s].T @ right[codes == s] for s in range(data.n_strata)])

    # How each of the baseline's scalars moves with `γ`, and what its own curvature adds to the Hessian.
    moved: dict[str, Any] = {}
    own: Any
    drift: Any
    own, with_beta, with_theta, drift = 0, 0, 0, 0
    for name, stretch in stretches.items():
        row, z, (mass, squared) = stretch.row, stretch.x @ directions, steps.masses(stretch)
        once, twice = (np.sum(part * steps.thetas[strata[row]], axis=1) for part in (mass, squared))
        pulled = z * (np.asarray(weights * slopes.first[name])[row] * stretch.risk)[:, None]
        moved[name] = stretch.by_row(z, stretch.risk * once)
        drift += slopes.first[name] * stretch.by_row(stretch.risk * once)
        own += (pulled.T * twice) @ z
        with_beta += (pulled.T * once) @ (stretch.x - x[row])
        with_theta += by_stratum(pulled, mass, strata[row])
    with_added = []
    for name in ("eta", *moved, *(name for name in block.matrices if name not in ("eta", *moved))):
        seconds = {other: second for other in moved if (second := slopes.mixed(name, other)) is not None}
        follows = sum(((weights * second)[:, None] * moved[k] for k, second in seconds.items()), 0 * moved["a"])
        if name == "eta":
            with_beta += follows.T @ x
            continue
        if name not in moved:
            with_added.append(follows.T @ np.asarray(block.matrices[name]).T)
            continue
        own += follows.T @ moved[name]
        with_beta += 0 if block.drifts is None else follows.T @ block.drifts[name].T
        with_theta += by_stratum(follows, np.asarray(block.matrices[name]).T, strata)
    scores: Any = sum(slopes.first[name][:, None] * change for name, change in moved.items())
    return _Shares(
        scores,
        np.asarray(slopes.first["eta"]),
        np.asarray(drift),
        -own,
        -np.hstack([with_beta, with_theta, *with_added]),
    )


def _all_shares(training: Training, steps: _Steps, directions: np.ndarray) -> _Shares:
    parts = in_parts(training.sample.data, training.solution)
    found: Any = list(zip(*(_shares(part, steps, directions) for part in parts), strict=True))
    return _Shares(*map(np.concatenate, found[:3]), *map(sum, found[3:]))


def _directions(layout: Layout, beta: np.ndarray) -> dict[str, np.ndarray]:
    """The combinations of columns to test for each term. A penalized one is tested as a whole, and `tv` not at all."""
    if layout.frailty is not None:
        raise DataError(
            "The test of proportional hazards cannot take a model with a `frailty`. Write tv(x) in the formula, "
            "and read its test in `term_tests`, which allows for the frailty."
        )
    kinds, identity, found = {smooth.label: smooth.kind for smooth in layout.expansion.smooths}, np.eye(len(beta)), {}
    for name, own in layout.expansion.terms.items():
        if name not in kinds:
            found[name] = identity[:, own]
        elif kinds[name] in ("s", "ridge"):
            found[name] = identity[:, own] @ beta[own, None]
    if not found:
        reason = "only `tv` terms, whose own tests are in `term_tests`" if kinds else "no covariates"
        raise DataError(f"The model has {reason}, so there are no hazards to be proportional.")
    return found


def proportionality_test(training: Training, robust: bool, transform: str) -> pd.DataFrame:
    """`Model.proportional_hazards_test`."""
    check_choice("transform", transform, ("survival", "time"))
    data, solution, layout = training.sample.data, training.solution, training.sample.layout
    terms, steps = _directions(layout, np.asarray(solution.params.beta)), _Steps(training, transform)
    directions, weights = np.hstack(list(terms.values())), np.asarray(data.weights)
    scores, plain, drift, own, cross = _all_shares(training, steps, directions)
    adjustment = np.asarray(solution.covariance) @ np.transpose(cross)
    variance = own - cross @ adjustment
    if robust:
        variance = outer_sum(scores - training.projected_scores(adjustment), data)

    # A coefficient's change over time can only be seen where the visits separate early from late.
    score, apart = weights @ scores, drift - plain * (weights @ (drift * plain)) / (weights @ plain**2)
    visible = weights @ apart**2 > 1e-10 * (weights @ plain**2)
    places = np.split(np.arange(len(score)), np.cumsum([own.shape[1] for own in terms.values()])[:-1])
    tests = {}
    for name, chosen in [*zip(terms, places, strict=True), (_ALL, np.arange(len(score)))]:
        statistic = quadratic_form(score[chosen], variance[np.ix_(chosen, chosen)])
        tests[name] = statistic if visible else np.nan, len(chosen)
    if unknown := ", ".join(repr(name) for name, (statistic, _) in tests.items() if np.isnan(statistic)):
        warn(f"The data say too little about change over time to test {unknown}: the test is NaN.", ConvergenceWarning)
    table = chi_squared_table(within_rank(tests, layout.clusters if robust else None))
    return with_advice(table, _next_step(layout, table))


def effects_by_period(training: Training, robust: bool, columns: list[int]) -> pd.DataFrame:
    """Each of these coefficients if it alone were free in each period, by one Newton step from the fit.

    The periods hold equal shares of the fitted events. There is a row for each: `term`, `start`, `end`, `coef`, `se`.
    """
    data, solution, layout = training.sample.data, training.solution, training.sample.layout
    _directions(layout, np.asarray(solution.params.beta))
    steps, directions = _Steps(training, "survival"), np.eye(len(layout.names))[:, columns]
    count = 4 if np.sum(np.isfinite(data.right)) >= 100 else 3
    period = np.minimum((steps.g + 1) / 2 * count, count - 1).astype(int)
    edges = steps.grid[np.searchsorted(period, np.arange(count + 1))].clip(max=layout.follow_up.max())

    def shares(*periods: int) -> _Shares:
        steps.g = 1.0 * np.isin(period, periods)
        return _all_shares(training, steps, directions)

    # The information is a quadratic form in `g`, so that between two periods follows from that of their union.
    later, own = range(1, count), np.zeros((len(columns), count - 1, count - 1))
    alone = [shares(index) for index in later]
    for one, other in itertools.combinations_with_replacement(range(count - 1), 2):
        both = (
            alone[one].own if one == other else (shares(one + 1, other + 1).own - alone[one].own - alone[other].own) / 2
        )
        own[:, one, other] = own[:, other, one] = np.diagonal(both)
    covariance, influence = np.asarray(solution.covariance), training.influence() if robust else None
    rows: list[Any] = []
    for at, column in enumerate(columns):
        scores, cross = (
            np.transpose([part.scores[:, at] for part in alone]),
            np.array([part.cross[at] for part in alone]),
        )
        adjustment = covariance @ cross.T
        information = own[at] - cross @ adjustment
        coef, variance = np.full((2, count), np.nan)
        if np.isfinite(quadratic_form(np.ones(count - 1), information)):
            levers = np.linalg.solve(information, (np.eye(count)[:, 1:] - adjustment[column]).T)
            coef = solution.params.beta[column] + data.weights @ scores @ levers
            variance = covariance[column, column] + np.sum(levers * (information @ levers), axis=0)
            if influence is not None:
                moves = influence[:, [column]] + (scores - training.projected_scores(adjustment)) @ levers
                variance = np.diagonal(outer_sum(moves, data))
        rows += zip([layout.names[column]] * count, edges, edges[1:], coef, np.sqrt(variance), strict=False)
    return pd.DataFrame(rows, columns=["term", "start", "end", "coef", "se"])


def _next_step(layout: Layout, table: pd.DataFrame) -> str | None:
    if not (table["p"] < _REJECTED).any():
        return None
    name = table["p"].drop(_ALL).fillna(1).idxmin()
    is_plain = name in layout.covariates.terms and ":" not in name
    written = f"`{name}`" if name in layout.covariates.columns and not name.isidentifier() else name
    example = written if is_plain else "x"
    return (
        f"The test rejects at the {_REJECTED:.0%} level, most clearly for {name}. To let an effect change with time, "
        f"write tv({example}) in the formula, or tv({example}, breaks=[...]) for one ratio a period."
    )
