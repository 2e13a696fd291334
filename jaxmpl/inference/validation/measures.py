"""The five measures, as one pure function of the weights and of the working model, whose derivatives give their errors.

Each is what it would be if the time of every event were known, with chances in place of what is not.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmpl.inference.validation.cohort import Cohort
from jaxmpl.inference.validation.working_model import (
    STEPS,
    Cells,
    Subjects,
    WorkingModel,
    chances_between,
    hazards_of,
    time_in_cells,
)
from jaxmpl.runtime import loops
from jaxmpl.runtime.memory import require_memory
from jaxmpl.runtime.padding import padded_size
from jaxmpl.runtime.tiers import Tiered

MEASURES = ("brier", "auc", "concordance", "observed_expected", "calibration_slope")

# This is in distances between the outer deciles, and is about five standard deviations of a normal sample.
_REACH_OF_TREND = 2.0

_MOST_ITERATIONS = 50
_TOLERANCE = 1e-8
_BYTES_A_ROW = 12_000


class _Ranked(NamedTuple):
    """These are the rows in the order of their risks.

    Attributes:
        log_hazards: `log(-log(1 - risk))`, less its median.
        trend: The same, but held within a few times its spread.
        first_tied, after_tied: The position of the first row with the same risk, and that after the last.
    """

    subjects: Subjects
    ranks: Float[np.ndarray, "rows rank_shapes"]
    risks: Float[np.ndarray, " rows"]
    log_hazards: Float[np.ndarray, " rows"]
    trend: Float[np.ndarray, " rows"]
    first_tied: Int[np.ndarray, " rows"]
    after_tied: Int[np.ndarray, " rows"]


def estimates(model: WorkingModel, cohort: Cohort, risks: np.ndarray, time: float) -> np.ndarray:
    """Return the `MEASURES`."""
    _, rows, weights = _ranked(model, cohort, risks, time)
    with jax.enable_x64(True):
        return np.array(_values(model.surface, weights, model.steps, rows))


def estimates_and_errors(
    model: WorkingModel, cohort: Cohort, risks: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `MEASURES`, and their standard errors."""
    order, rows, weights = _ranked(model, cohort, risks, time)
    with jax.enable_x64(True):
        values, (in_surface, in_ranked_weights) = _with_derivatives(model.surface, weights, model.steps, rows)
    in_weights = np.zeros((len(risks), len(MEASURES)))
    in_weights[order] = np.asarray(in_ranked_weights).T[: len(order)]
    return np.array(values), model.standard_errors(cohort, np.asarray(in_surface), in_weights)


def subjects_behind(model: WorkingModel, cohort: Cohort, risks: np.ndarray, time: float) -> np.ndarray:
    """Return how many subjects each row stands for: itself, and those like it who had an event before entry."""
    order, rows, _ = _ranked(model, cohort, risks, time)
    with jax.enable_x64(True):
        _, sizes = _cases_and_sizes(model.surface, model.steps, rows)
    behind = np.zeros(len(risks))
    behind[order] = np.asarray(sizes)[: len(order)]
    return behind


def _ranked(
    model: WorkingModel, cohort: Cohort, risks: np.ndarray, time: float
) -> tuple[np.ndarray, _Ranked, np.ndarray]:
    """Return the positions of the rows that entered before the time, those rows in order, and their weights.

    The last row is repeated at weight zero, so that cohorts of about one size share a program.
    """
    require_memory(_BYTES_A_ROW * len(risks), f"Scoring {len(risks):,} rows", "Score a random part of them.")
    scored = np.flatnonzero(cohort.entry < time)
    order = scored[np.argsort(risks[scored], kind="stable")]
    n_added = padded_size(len(order)) - len(order)
    padded = np.pad(order, (0, n_added), "edge")
    weights = np.pad(cohort.weights[order], (0, n_added))
    risks = risks[padded]

    # A risk of 0 has no logarithm, so it counts as the least of the others.
    least = risks.min(initial=0.5, where=risks > 0)
    log_hazards = np.log(-np.log1p(-risks.clip(least, np.nextafter(1, 0))))
    low, median, high = np.quantile(log_hazards, [0.1, 0.5, 0.9], weights=weights, method="inverted_cdf")
    reach = _REACH_OF_TREND * (high - low) or np.inf
    rows = _Ranked(
        subjects=Subjects(*(column[padded] for column in model.subjects)),
        ranks=model.ranks[padded],
        risks=risks,
        log_hazards=log_hazards - median,
        trend=np.clip(log_hazards - median, -reach, reach),
        first_tied=np.searchsorted(risks, risks, "left"),
        after_tied=np.searchsorted(risks, risks, "right"),
    )
    return order, rows, weights


def _cases_of_subject(surface: Array, steps: Cells, ranks: ArrayLike, subject: Subjects) -> tuple[Array, Array]:
    """Return the events of the cause that a row stands for in each step before the time, and the subjects.

    A row that entered late also stands for those like it who had an event first, and so were never seen.
    """
    hazards = hazards_of(surface, ranks, steps)
    chances = chances_between(hazards, steps, subject.left, subject.right)
    has_event = subject.right < jnp.inf
    possible = jnp.where(subject.may_be[:, None] | ~has_event, chances, 0)
    seen = possible[0] / jnp.where(has_event, jnp.sum(possible), 1)

    size = jnp.exp(jnp.sum(hazards @ time_in_cells(steps, 0.0, subject.entry)))
    unseen = size * chances_between(hazards, steps, 0.0, subject.entry)[0]
    return (seen + unseen)[:STEPS], size


def _cases_of(surface: Array, steps: Cells, rows: _Ranked) -> tuple[Float[Array, "rows steps"], Float[Array, " rows"]]:
    return jax.vmap(_cases_of_subject, (None, None, 0, 0))(surface, steps, rows.ranks, rows.subjects)


def _measures(surface: Array, weights: Array, steps: Cells, rows: _Ranked) -> Float[Array, " measures"]:
    by_step, sizes = _cases_of(surface, steps, rows)
    cases = jnp.sum(by_step, axis=1)
    controls = sizes - cases
    # An event is compared with all who have not had one of the cause by then. Within its step, that is half.
    outlasting = sizes[:, None] - jnp.cumsum(by_step, axis=1) + by_step / 2

    brier = weights @ (cases * (1 - rows.risks) ** 2 + controls * rows.risks**2) / (weights @ sizes)
    auc = _share_in_order(cases[:, None], controls[:, None], weights, rows)
    concordance = _share_in_order(by_step, outlasting, weights, rows)
    expected = weights @ (sizes * rows.risks)
    observed_expected = (weights @ cases) / jnp.where(expected > 0, expected, 1)
    slope = _calibration_slope(weights * cases, weights * sizes, rows)
    return jnp.stack([brier, auc, concordance, jnp.where(expected > 0, observed_expected, jnp.inf), slope])


def _share_in_order(cases: Array, controls: Array, weights: Array, rows: _Ranked) -> Float[Array, ""]:
    """Return the share of the pairs of a case and a control, in one column, in which the case has the higher risk."""
    running = jnp.cumulative_sum(weights[:, None] * controls, axis=0, include_initial=True)
    below = (running[rows.first_tied] + running[rows.after_tied]) / 2
    # No subject is paired with itself.
    in_order = weights @ jnp.sum(cases * (below - controls / 2), axis=1)
    return in_order / (weights @ jnp.sum(cases * (running[-1] - controls), axis=1))


def _calibration_slope(cases: Array, sizes: Array, rows: _Ranked) -> Float[Array, ""]:
    """Return the `b` for which the risks `1 - exp(-exp(a + b x))` leave residuals with no mean and no trend in `x`.

    A residual is bounded and so is the trend, so one confident mistake cannot decide the slope, as it would by
    maximum likelihood. The result is NaN if there is no such `b`.
    """
    spread = lax.stop_gradient(jnp.sqrt(sizes @ rows.trend**2 / jnp.sum(sizes)))
    unit = jnp.where(spread > 0, spread, 1)
    x = rows.log_hazards / unit

    def newton_step(line: Array, cases: Array, sizes: Array) -> Array:
        def equations(line: Array) -> Array:
            residuals = cases + sizes * jnp.expm1(-jnp.exp(jnp.minimum(line[0] + line[1] * x, 5)))
            return jnp.stack([jnp.sum(residuals), residuals @ rows.trend / unit])

        (a, b), (c, d) = lax.stop_gradient(jax.jacfwd(equations)(line))
        determinant = a * d - b * c
        return jnp.array([[-d, b], [c, -a]]) @ equations(line) / jnp.where(determinant > 0, determinant, 1)

    fixed_cases, fixed_sizes = lax.stop_gradient((cases, sizes))

    def is_moving(state: tuple[Array, Array, Array]) -> Array:
        _, length, count = state
        return (length > _TOLERANCE) & (count < _MOST_ITERATIONS)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        line, _, count = state
        step = newton_step(line, fixed_cases, fixed_sizes)
        length = jnp.max(jnp.abs(step))
        longest = 1 + jnp.abs(line[1]) / 2
        return line + step * longest / jnp.maximum(length, longest), length, count + 1

    intercept = jnp.log(-jnp.log1p(-jnp.sum(fixed_cases) / jnp.sum(fixed_sizes)))
    start = jnp.stack([intercept, jnp.zeros_like(intercept)]), jnp.ones_like(intercept), jnp.int32(0)
    line, length, _ = loops.while_loop(is_moving, advance, start)
    # One more step changes nothing, but has the derivatives of the root.
    slope = (line + newton_step(line, cases, sizes))[1] / unit
    return jnp.where((spread > 0) & (length <= _TOLERANCE), slope, jnp.nan)


_values = Tiered(_measures)
_cases_and_sizes = Tiered(_cases_of)


@Tiered
def _with_derivatives(surface: Array, weights: Array, steps: Cells, rows: _Ranked) -> tuple[Array, tuple[Array, Array]]:
    """Return the measures, and their derivatives in the surface and the weights. One at a time takes less memory."""
    values, pullback = jax.vjp(functools.partial(_measures, steps=steps, rows=rows), surface, weights)
    return values, lax.map(pullback, jnp.eye(len(values), dtype=values.dtype))
