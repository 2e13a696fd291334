"""The observed risk at each predicted one, as the working model smooths it, with its band."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import expit

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.inference.validation.cohort import Cohort, check_time
from jaxmpl.inference.validation.scores import with_ties_kept
from jaxmpl.inference.validation.working_model import (
    STEPS,
    Cells,
    chances_between,
    fit_working_model,
    hazards_of,
    mid_ranks,
    rank_shapes,
)
from jaxmpl.runtime.tiers import Tiered

# The curve is at the risks that have these shares of the subjects below them. Beyond those it would rest on too few.
_SHARES = np.linspace(0.02, 0.98, 25)


class Calibration(NamedTuple):
    """The `curve` has `predicted`, `observed`, `lower` and `upper`. The `risks` and `weights` are the subjects'."""

    curve: pd.DataFrame
    risks: np.ndarray
    weights: np.ndarray


def calibration_of(cohort: Cohort, risks: np.ndarray, time: float, level: float) -> Calibration:
    """Return the calibration of some risks of an event by a time."""
    z = normal_quantile(level)
    has_weight = cohort.weights > 0
    cohort = cohort.take(has_weight)
    risks = with_ties_kept(risks[has_weight])
    check_time(cohort, time)
    model = fit_working_model(cohort, risks, time, for_a_curve=True)

    order = np.argsort(risks)
    shares = np.cumsum(cohort.weights[order]) / cohort.weights.sum()
    rows = order[np.searchsorted(shares, _SHARES)]
    with jax.enable_x64(True):
        found = _log_odds(model.surface, rank_shapes(mid_ranks(risks, cohort.weights)[rows]), model.steps)
    log_odds, gradients = map(np.asarray, found)
    reach = z * model.standard_errors(cohort, gradients)
    columns = {"observed": expit(log_odds), "lower": expit(log_odds - reach), "upper": expit(log_odds + reach)}
    curve = pd.DataFrame({"predicted": risks[rows], **columns}).drop_duplicates("predicted", ignore_index=True)
    return Calibration(curve, risks, cohort.weights)


@Tiered
def _log_odds(surface: Array, ranks: Array, steps: Cells) -> tuple[Array, Array]:
    """Return the log odds of an event of the cause by the time, at some ranks, and their gradients in the surface."""

    def at_rank(surface: Array, ranks: Array) -> Array:
        risk = jnp.sum(chances_between(hazards_of(surface, ranks, steps), steps, 0.0, jnp.inf)[0, :STEPS])
        return jnp.log(risk) - jnp.log(jnp.maximum(1 - risk, 1e-12))

    return jax.vmap(jax.value_and_grad(at_rank), (None, 0))(surface, ranks)
