"""Why a fit is not to be trusted, in the user's terms."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxmpl.engine.solution import Solution, Status
from jaxmpl.frames import identifiability
from jaxmpl.frames.far_values import far_values_in, swayed_penalty
from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.frames.formulas.formula import columns_of, factors_of
from jaxmpl.frames.sample import Sample
from jaxmpl.inference.laws import findings_for
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.tables.rows import name_rows

# No cumulative hazard gets this large on its way to a maximum.
_RUNAWAY = 1e30

# A coefficient is not determined if one standard error of it moves some row's linear predictor so far.
_UNDETERMINED = 100.0


def failure_of(sample: Sample, solution: Solution) -> str | None:
    """Why the estimate is not a finite maximum, if it is not."""
    status, names, beta = Status(int(solution.status)), sample.layout.expansion.names, np.asarray(solution.params.beta)
    data, covariates, positions = _steady_part(sample)
    separating = identifiability.separating_columns(data, covariates.terms, beta[positions])
    level, moving = next(_one_sided_groups(sample, data, covariates), ("", separating))
    if status == Status.CONVERGED and not (separating | moving).any():
        return findings_for(solution.law).failure(sample, solution)
    infinite = np.isin(np.arange(len(beta)), positions[separating | moving])
    if not infinite.any() and (far := far_values_in(sample, "s")):
        return f"{far}, and the fit did not converge. Check the values, or transform the column, as with a logarithm."
    at_entry = _events_at_entry(sample.data) & (status != Status.CONVERGED and solution.params.theta.max() > _RUNAWAY)
    if at_entry.any() and not infinite.any():
        return (
            f"The baseline hazard is infinite where follow-up begins, so the fit did not converge: "
            f"{name_rows(sample.index[at_entry])} had the event on entry, with no time at risk before it. "
            "Give such an event a short interval after entry, or leave it out."
        )
    if not infinite.any() and (cause := findings_for(solution.law).failure(sample, solution)):
        return cause
    unbounded = status == Status.STALLED and np.any(np.abs(beta) * identifiability.reach(sample.data) > 20)
    if (status == Status.INFINITE_COEFFICIENT or unbounded) and not infinite.any():
        variance = np.diagonal(solution.covariance)[: len(beta)]
        infinite = identifiability.runaway_columns(sample.data, beta, variance)
    if infinite.any():
        return (
            f"{identifiability.name_terms(names, infinite)} infinite, or not determined by the data: "
            "a level has no events, or the covariate separates early events from late ones. The figures shown "
            f"for it mean nothing. Remove the term, or merge its levels. {level}".rstrip()
        )
    if status != Status.CONVERGED:
        stopped = f"The fit did not converge in {int(solution.iterations):,} iterations"
        return f"{stopped}{_likely_cause(sample, solution)}. {status.message}"
    return None


def _one_sided_groups(sample: Sample, data: Observations, covariates: Covariates) -> Iterator[tuple[str, np.ndarray]]:
    columns = {name: values for name, values in sample.columns.items() if name in covariates.columns}
    return identifiability.one_sided_groups(data, covariates, columns)


def infinite_levels(sample: Sample, solution: Solution) -> list[int] | None:
    """The coefficients that levels with no events send to infinity, if the others have settled without them.

    In the limit those levels' rows add nothing, so the others are the coefficients of a fit to the remaining rows.
    """
    if Status(int(solution.status)) not in (Status.CONVERGED, Status.INFINITE_COEFFICIENT) or solution.params.extra:
        return None
    data, covariates, positions = _steady_part(sample)
    moving = [columns for _, columns in _one_sided_groups(sample, data, covariates)]
    if not moving:
        return None
    sources = np.array(sample.layout.expansion.sources)
    infinite = np.isin(sources, sources[positions[np.any(moving, axis=0)]])
    separating = identifiability.separating_columns(data, {}, np.zeros(len(positions)))
    infinite[positions[separating]] = True
    infinite |= ~(solution.se * identifiability.reach(sample.data) < _UNDETERMINED)
    return np.flatnonzero(infinite).tolist()


def _steady_part(sample: Sample) -> tuple[Observations, Covariates, np.ndarray]:
    """The ordinary terms that have no penalty and never change, as data of their own; and their coefficients."""
    data, covariates, expansion = sample.data, sample.layout.covariates, sample.layout.expansion
    if data.history is None and not expansion.smooths:
        return data, covariates, np.arange(data.x.shape[1])
    firsts = np.unique(expansion.sources, return_index=True)[1]
    unfit = ~np.isin(firsts, expansion.outside("ridge", "periods"))
    if data.history is not None:
        unfit |= (data.history.x[:, firsts] != data.x[:, firsts][data.history.row]).any(axis=0)
    covariates, kept = covariates.without([name for name, own in covariates.terms.items() if unfit[own].any()])
    terms = covariates.parsed_terms().values()
    read = {name for factor in factors_of(terms) for name in columns_of(factor, covariates.columns)}
    covariates = dataclasses.replace(
        covariates,
        columns=[name for name in covariates.columns if name in read or name in covariates.terms],
        levels={name: levels for name, levels in covariates.levels.items() if name in read},
    )
    return replace_fields(data, x=data.x[:, firsts[kept]], history=None), covariates, firsts[kept]


def _events_at_entry(data: Observations) -> np.ndarray:
    return np.asarray((data.right == (0 if data.entry is None else data.entry)) & (data.weights > 0))


def _likely_cause(sample: Sample, solution: Solution) -> str:
    if solution.status == Status.STALLED and identifiability.shape_is_unidentified(sample.data):
        return ", as the data do not determine the shape of the baseline hazard"
    events = sum(sample.counts.values()) - sample.counts["right-censored"]
    gaps = np.diff(solution.basis.knots)
    if not solution.basis.on_log_scale and gaps.max() > 1000 * gaps.min():
        return f", probably because the knots are very uneven: one gap is {gaps.max() / gaps.min():,.0f} times another"
    if events < 3 * len(solution.covariance):
        return f", probably because the events are too few: {events} for {len(solution.covariance)} coefficients"
    return ""


def too_few_clusters(clusters: int | None, contrasts: int = 1) -> str | None:
    """The counts are a rule of thumb: a robust covariance needs more clusters for each contrast that is tested."""
    if clusters is None or clusters >= 10 + 5 * contrasts:
        return None
    return (
        f"There are only {clusters} clusters. From so few, robust standard errors are too small and unsteady: "
        "intervals are too narrow, and p-values too low. Consider the column as `strata`, or as a term."
    )


def too_few_shared(sample: Sample) -> str | None:
    """Where rows share clusters, those are the sample for a covariate that varies mostly between them."""
    layout, data = sample.layout, sample.data
    if layout.shared_by is None or too_few_clusters(layout.clusters) is None:
        return None
    x, cluster = np.asarray(data.x) - np.mean(data.x, axis=0), np.asarray(data.cluster)
    members = cluster == np.arange(cluster.max() + 1)[:, None]
    between = np.sum((members @ x) ** 2 / members.sum(axis=1, keepdims=True), axis=0)
    of_clusters = between > np.sum(x**2, axis=0) / 2
    if not of_clusters.any():
        return None
    return (
        f"There are only {layout.clusters} clusters. {identifiability.name_terms(layout.expansion.names, of_clusters)} "
        "mostly a matter of the cluster, and from so few its standard error is too small and unsteady: its interval "
        "is too narrow, and its p-value too low."
    )


def doubts_about(sample: Sample) -> list[str]:
    """What the data leave open, even if the fit converged."""
    doubts = []
    if identifiability.shape_is_unidentified(sample.data):
        doubts.append(
            "The shape of the baseline hazard is not identified: one time lies in every row's interval, as when "
            "everyone is seen at a single visit. Do not interpret the curves at other times."
        )
    if (shared := identifiability.columns_of_time_alone(sample.data)).any():
        doubts.append(
            f"{identifiability.name_terms(sample.layout.expansion.names, shared)} the same for everyone at any one "
            "time, so only the assumed shape of the baseline can tell such an effect from that of time. Remove it."
        )
    if small := identifiability.small_strata(sample.data, identifiability.FEW_EVENTS):
        doubts.append(
            f"{small}. With a baseline fitted to each, the coefficients are likely to be 5% to 25% too far from zero. "
            "Merge strata, or give the column as `cluster=` or `frailty=` in place of `strata`."
        )
    if swayed := swayed_penalty(sample):
        doubts.append(swayed)
    return doubts
