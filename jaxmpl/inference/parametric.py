"""What a parametric fit reports beyond any other: its shape and scale, and its time ratios."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxmpl.basis.parametric import Gompertz, Parametric
from jaxmpl.engine.wald import normal_quantile, symmetric_table
from jaxmpl.frames.new_data.profiles import baseline_profiles
from jaxmpl.hazards.distributions import DISTRIBUTIONS, distribution_of, log_time_ratios, usual_parameters
from jaxmpl.hazards.families import Family, ProportionalHazards
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.predictions.linearized import blocks_of
from jaxmpl.likelihood.params import THETA
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.padding import in_fixed_lengths
from jaxmpl.runtime.tiers import Tiered

_LENGTHS = (16,)


class DistributionEstimate:
    """This is `model.distribution`, for a model that was fitted with one.

    Attributes:
        name: As in `fit`.
    """

    def __init__(self, fitted: Fitted, name: str) -> None:
        self._fitted = fitted
        self.name = name

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the `estimate`, `se`, `lower` and `upper` of each parameter, with every covariate at zero.

        The parameters are SciPy's `shape` and `scale`. So survival is `exp(-(t / scale)^shape)` for the Weibull, and
        `1 / (1 + (t / scale)^shape)` for the log-logistic. The log-normal's shape is the standard deviation of log
        time, and its scale the median. The Gompertz hazard is `rate exp(shape t)`. Each stratum has its own rows.
        """
        fitted = self._fitted
        solution = fitted.solution
        z = normal_quantile(level)
        x = baseline_profiles(fitted.layout).x[0] - solution.center
        if solution.law.shapes is not None:
            # An effect that changes with time leaves the distribution's form only where its column is at its mean.
            x = np.where(np.isin(np.arange(len(x)), fitted.layout.expansion.outside("tv", "periods")), x, 0)
        thetas = np.atleast_2d(solution.params.theta)
        arguments = np.c_[thetas, np.full(len(thetas), x @ solution.params.beta)]
        evaluate = functools.partial(_parameters, solution.basis, solution.family)
        by_name = in_fixed_lengths(evaluate, arguments, _LENGTHS)

        rows = {}
        for stratum, label in enumerate(fitted.layout.strata.labels() or [None]):
            for name in sorted(by_name, key=["shape", "scale", "rate"].index):
                value, slopes = (array[stratum] for array in by_name[name])
                se = _standard_errors(fitted, stratum, slopes[None, -1:] * x, slopes[None, :-1])[0]
                figures = value + np.array([0, -z, z]) * se
                if not (name == "shape" and isinstance(solution.basis, Gompertz)):
                    with np.errstate(over="ignore"):
                        figures = np.exp(figures)
                    se *= figures[0]
                rows[label, name] = figures[0], se, figures[1], figures[2]
        index = pd.MultiIndex.from_tuples(list(rows), names=["stratum", "parameter"])
        table = pd.DataFrame(list(rows.values()), index, ["estimate", "se", "lower", "upper"])
        return table if fitted.layout.strata.columns else table.droplevel("stratum")

    def __repr__(self) -> str:
        return f"The {DISTRIBUTIONS[self.name].title} distribution\n{self.summary()}"


def estimate_of(fitted: Fitted) -> DistributionEstimate | None:
    """Return a fit's distribution, or `None` if its baseline is a sum of functions."""
    name = distribution_of(fitted.solution.basis, fitted.solution.family)
    return None if name is None else DistributionEstimate(fitted, name)


def why_no_time_ratios(fitted: Fitted) -> str | None:
    """Return the reason why a fit's terms do not stretch time, or `None` if they do."""
    basis = fitted.solution.basis
    if not basis.is_parametric:
        return 'A smooth baseline has no time ratios. Fit a `distribution`, such as "weibull".'
    if isinstance(basis, Gompertz):
        return "The Gompertz distribution has no time ratios: its terms do not stretch time."
    if fitted.layout.strata.columns and basis.size > 1:
        return "There are no time ratios, as each stratum has its own shape."
    if fitted.solution.law.shapes is not None or fitted.layout.tracking is not None:
        return "There are no time ratios, as the covariates or their effects change with time."
    return None


def time_ratio_table(fitted: Fitted, level: float) -> pd.DataFrame:
    """Return the table of `summary` on the scale of time, or raise `DataError` if there is none."""
    reason = why_no_time_ratios(fitted)
    if reason:
        raise DataError(reason)
    params = fitted.solution.params
    positions = fitted.layout.expansion.ratios
    thetas = np.tile(np.atleast_2d(params.theta)[0], (len(positions), 1))
    values, slopes = in_fixed_lengths(_time_ratios, np.c_[thetas, params.beta[positions]], _LENGTHS)
    se = _standard_errors(fitted, 0, slopes[:, -1:] * np.eye(len(params.beta))[positions], slopes[:, :-1])
    table = symmetric_table(fitted.terms[positions], values, se, level, ProportionalHazards())
    return table.rename(columns={"hazard_ratio": "time_ratio"})


def _standard_errors(fitted: Fitted, stratum: int, in_beta: np.ndarray, in_theta: np.ndarray) -> np.ndarray:
    """Return those of some figures, from a row of derivatives for each in `β`, and in one stratum's `θ`."""
    positions = np.r_[: in_beta.shape[1], blocks_of(fitted.solution.params, stratum)[THETA].positions]
    gradients = np.c_[in_beta, in_theta]
    covariance = np.asarray(fitted.solution.covariance)[np.ix_(positions, positions)]
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.sum(gradients @ covariance * gradients, axis=1))


@Tiered
def _parameters(basis: Parametric, family: Family, rows: Array) -> dict[str, tuple[Array, Array]]:
    """Each row is a `θ` and then a linear predictor. Return each parameter, with its gradient in those."""

    def of_row(row: Array) -> dict[str, Array]:
        return usual_parameters(basis, family, row[:-1], row[-1])

    slopes = jax.vmap(jax.jacfwd(of_row))(rows)
    return {name: (values, slopes[name]) for name, values in jax.vmap(of_row)(rows).items()}


@Tiered
def _time_ratios(rows: Array) -> tuple[Array, Array]:
    """Each row is a `θ` and then a coefficient. Return its log time ratio, with the gradient in those."""
    return jax.vmap(jax.value_and_grad(lambda row: jnp.sum(log_time_ratios(row[-1:], row[:-1]))))(rows)
