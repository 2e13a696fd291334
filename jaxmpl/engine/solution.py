"""A `Solution` is the result of a fit, and its `Status` says how the fit ended."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmpl.basis.base import Basis
from jaxmpl.basis.log_spline import without_tail
from jaxmpl.engine import subjects
from jaxmpl.engine.wald import symmetric_table
from jaxmpl.hazards.families import Family
from jaxmpl.laws.base import Law
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params
from jaxmpl.optimize import loop
from jaxmpl.runtime.arrays import is_traced, lenient, namespace, replace_fields
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn


class Status(enum.IntEnum):
    """These are the codes in `Solution.status`. `Status(int(code)).message` says what to try."""

    CONVERGED = loop.CONVERGED
    MAX_ITERATIONS = loop.MAX_ITERATIONS
    STALLED = loop.STALLED
    INFINITE_COEFFICIENT = loop.UNDETERMINED
    NO_EVENTS = 4
    INVALID_DATA = 5
    INVALID_BASIS = 6
    INVALID_SMOOTHING = 7
    INVALID_FAMILY = 8

    @property
    def message(self) -> str:
        """This says what happened, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The KKT conditions hold.",
    Status.MAX_ITERATIONS: (
        "The solver reached its limit of iterations. "
        "Allow more, as with solver=jaxmpl.Newton(max_iterations=1000), or use fewer knots."
    ),
    Status.STALLED: (
        "No step raised the objective, yet the KKT conditions do not hold. "
        "Look for extreme covariates or offsets, use fewer knots, or work in float64."
    ),
    Status.INFINITE_COEFFICIENT: (
        "A coefficient is infinite, or the data do not determine it. "
        "Remove the term, or merge a level that has no events with another."
    ),
    Status.NO_EVENTS: (
        "There are no events, or no time at risk, as when every row is left censored. There is nothing to fit."
    ),
    Status.INVALID_DATA: (
        "A row is impossible: a NaN, a negative time or weight, `left > right`, `entry > left`, "
        "an infinite covariate or offset, an event after a cure's horizon, "
        "or a history with no value at entry or two at one time. "
        "`jaxmpl.fit` names such rows."
    ),
    Status.INVALID_BASIS: (
        "The knots are not increasing or do not span the data, or every basis function is zero at an event, "
        "or a distribution has no density at an event at time 0."
    ),
    Status.INVALID_SMOOTHING: (
        "A smoothing value is negative or not finite, or a penalty's matrix is not positive semi-definite."
    ),
    Status.INVALID_FAMILY: (
        "The family's `transform` must be 0 at 0 and increasing, with two finite derivatives. "
        "The `r` of a Transformation must not be negative."
    ),
}


class Boundary(NamedTuple):
    """Raising a `θ` held at zero to `t` lowers the objective by `slope * t + curvature * t² / 2`.

    Both are zero for a free `θ`. They bound the hazard where its estimate is zero, and have no derivative.
    """

    slope: Float[Array, "*strata bases"]
    curvature: Float[Array, "*strata bases"]


class Solution(eqx.Module):
    """A solution is a fit, as a pytree in the user's units.

    If it comes from `solve_many` or `vmap`, every array has a leading axis.

    Attributes:
        params: The estimate. `theta` gives `h0` at the covariates `center`.
        basis: The basis, with its knots.
        smoothing: The baseline's λ.
        edf: The effective degrees of freedom of all the parameters together, `tr(inv(F) G)`.
        loglik: The log-likelihood, without the penalties.
        covariance: Of `β`, then `θ` by stratum, then any further parameters.
        converged: Whether `status` is `Status.CONVERGED`.
        status: A `Status` code.
        iterations: The solver's steps, the search for λ included.
        center: The data's `center`.
        boundary: How firmly each `θ` at zero is held there.
        bias: A first-order estimate of what the penalties add to each parameter: `-inv(F)` times the score.
        penalty_smoothing: The λ of each `Penalty`.
        further_boundaries: The `boundary` of any baselines after the first, by the names of their blocks.
    """

    params: Params
    basis: Basis
    smoothing: Float[Array, ""]
    edf: Float[Array, ""]
    loglik: Float[Array, ""]
    covariance: Float[Array, "position position"]
    converged: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    center: Float[Array, " terms"]
    boundary: Boundary
    bias: Float[Array, " position"]
    penalty_smoothing: Float[Array, " penalties"] = eqx.field(default_factory=lambda: np.zeros(0))
    # This holds the `law`, under a name that was released.
    row_model: Law = OrdinaryLaw()
    further_boundaries: dict[str, Boundary] = eqx.field(default_factory=dict)

    def __hash__(self) -> int:
        """`jax.jit` hashes a bound method, and so its solution, whose arrays have no hash."""
        return id(self)

    @property
    def law(self) -> Law:
        """This is the kind of model that was fitted, with its settings. It may stand in for a `family`."""
        return self.row_model

    @property
    def family(self) -> Family:
        """This is the family that was fitted. It is the `family` of `hazard`, `survival` and `log_likelihood`."""
        return self.law.family

    @property
    def further_baselines(self) -> list[str]:
        """These are the blocks of any baselines after the first. Their λ end `penalty_smoothing`, in this order."""
        return sorted(self.law.bases)

    @property
    def se(self) -> Float[Array, " terms"]:
        """These are the standard errors of `β`."""
        n_terms = self.params.beta.shape[-1]
        with np.errstate(invalid="ignore"):
            return namespace(self.covariance).sqrt(self._variances[..., :n_terms])

    @property
    def frailty_variance(self) -> Float[Array, ""]:
        """This is the variance of a gamma frailty, or of the logarithm of a log-normal one."""
        sd = self.block("frailty")[..., 0]
        given = self.law.frailty.variance  # type: ignore[attr-defined]
        xp = namespace(sd, given)
        return xp.where(xp.isnan(given), sd**2, given)

    @property
    def frailty_se(self) -> Float[Array, ""]:
        """This is the standard error of `frailty_variance`. It is zero where that is zero, or was given."""
        return (2 * self.block("frailty") * self.block_se("frailty"))[..., 0]

    @property
    def cure_beta(self) -> Float[Array, " cure_terms"]:
        """These are the coefficients of the log odds of being susceptible: the intercept, then those of `cure_x`."""
        return self.block("cure")

    @property
    def cure_se(self) -> Float[Array, " cure_terms"]:
        """These are the standard errors of `cure_beta`."""
        return self.block_se("cure")

    def block(self, name: str) -> Float[Array, " block"]:
        """Return one of the law's further blocks of parameters."""
        if name not in self.params.extra:
            raise AttributeError(f"This solution was fitted without `{name}`.")
        return self.params.extra[name]

    def block_se(self, name: str) -> Float[Array, " block"]:
        """Return the standard errors of such a block. That of a held parameter is zero, and has a finite derivative."""
        size = self.block(name).shape[-1]
        # The further blocks end the covariance, in the order of their names.
        size_of_later_blocks = sum(values.shape[-1] for other, values in self.params.extra.items() if other > name)
        stop = self.covariance.shape[-1] - size_of_later_blocks
        variances = self._variances[..., stop - size : stop]
        xp = namespace(variances)
        with np.errstate(invalid="ignore"):
            return xp.where(variances == 0, 0, xp.sqrt(xp.where(variances == 0, 1, variances)))

    @property
    def _variances(self) -> Float[Array, " position"]:
        xp = namespace(self.covariance)
        return xp.diagonal(xp.asarray(self.covariance), axis1=-2, axis2=-1)

    @property
    def aic(self) -> Float[Array, ""]:
        """This is `2 edf - 2 loglik`. Of two fits to the same rows, the one with the lower should predict better."""
        return 2 * self.edf - 2 * self.loglik

    @lenient
    def linear_predictor(self, x: Float[ArrayLike, "*rows terms"]) -> Float[Array, "*rows"]:
        """Return `(x - center)·β`, which is the `eta` of `hazard`, `cumulative_hazard` and `survival`."""
        if self.law.shapes is not None:
            raise DataError("The solution of a model with a `tv` term has no one linear predictor. Use `model.effect`.")
        if self.law.bases and self.law.has_covariates:
            raise DataError("The solution of a model of several transitions has no one linear predictor.")
        return (jnp.asarray(x) - self.center) @ self.params.beta

    def log_likelihood(self, data: Observations, total: bool = True) -> Float[Array, "..."]:
        """Return the weighted log-likelihood of any rows, such as held-out ones, at this fit's centre and in its law.

        Unless it is the `total`, there is a term for each row, or under a frailty for each code of `data.cluster`. If
        those codes are traced, zeros follow the last cluster up to the number of rows. An impossible row gives NaN.
        """
        values = subjects.likelihood_of(self, subjects.in_terms_of(self, data), bool(total))
        if total or not self.law.shares_clusters or data.cluster is None or is_traced(data.cluster):
            return values
        return values[: int(data.cluster.max()) + 1]

    def predict(self, x: Any, times: Any, kind: str = "survival", *, given: Any = None, **described: Any) -> Array:
        """Return the population's curves, with an axis for the subjects and then those of `times`.

        They average over a frailty, and include the cured. With several transitions, `"states"` and `"incidence"` have
        an axis between those two, in the order of `StateModel.predict`.

        Args:
            x: A row of covariates for each subject, not centred; `None` if the fit has none; or `Observations`, whose
                outcomes are ignored.
            times: When to give the curves.
            kind: As in `Model.predict` or `StateModel.predict`.
            given: A time at which everyone is known to be free of the event.
            described: `strata`, `offset`, `cure_x` and `history`, as in `Observations`, if the fit had them. A missing
                `offset` is 0, and a formula's `cure_x` is centred: `model.observations_for` takes care of both.
        """
        if "entry" in described:
            raise DataError("Curves take no `entry`. To condition on survival to a time, use `given`.")
        data = subjects.subjects_from(self, x, described)
        if given is not None:
            given = subjects.checked_times(given, "given")
            if given.ndim:
                raise DataError("`given` must be one time, the same for every row.")
        return subjects.curves_of(self, data, kind, subjects.checked_times(times, "times"), given)

    def survival(self, x: Any, times: Any, *, given: Any = None, **described: Any) -> Float[Array, "rows *times"]:
        """Return `predict`'s chance of being free of the event; or with several transitions, of making none."""
        return self.predict(x, times, "survival", given=given, **described)

    def sample(self, key: Array, x: Any, **described: Any) -> Float[Array, "rows *transitions"]:
        """Return a random event time for each subject, or `inf` if it has none. It is differentiable in the parameters.

        With several transitions there is a column for each, which is `inf` if the subject does not make it.

        Args:
            key: A key of `jax.random`.
            x: As in `predict`.
            described: As in `predict`. With `entry`, each time is later than that. The rows of a `cluster` share a
                frailty, and otherwise each has its own.
        """
        return subjects.sample_of(self, subjects.subjects_from(self, x, described), key)

    def expected_information(
        self, x: Any, visits: Any, *, dropout: Any = 0.0, **described: Any
    ) -> Float[Array, "terms terms"]:
        """Return the information in `β` of a study of these subjects, with the baseline estimated too.

        Its inverse is the covariance that such a study would give, if this fit is the truth. No penalty is counted.
        It is differentiable in the visits.

        Args:
            x: As in `predict`, with a row for each subject of the study.
            visits: The times at which everyone is seen.
            dropout: The share who are lost by the last visit, at a steady rate.
            described: As in `predict`; and `weights`, to count a row as several subjects.
        """
        if self.law.shares_clusters or self.law.bases:
            raise DataError(
                f"`expected_information` cannot take a model with `{self.law.keyword}`: it needs independent subjects, "
                "each with one event that is seen only at visits. Fit the copies that `model.simulate` gives."
            )
        data = subjects.subjects_from(self, x, described)
        if data.entry is not None:
            raise DataError("`expected_information` follows everyone from time 0, so give it `entry=None`.")
        visits = subjects.checked_times(visits, "visits")
        if visits.ndim > 1 or visits.size == 0:
            raise DataError(f"`visits` must list the times at which everyone is seen, but has shape {visits.shape}.")
        return subjects.information_of(self, data, visits.reshape(-1), subjects.checked_dropout(dropout))

    def summary(self, level: float = 0.95) -> Any:
        """Return a data frame with a row for each column of `x`.

        It has `coef`, `se`, `z`, `p`, and `exp(coef)` with its interval.

        Warns:
            ConvergenceWarning: If the fit did not converge.
        """
        if is_traced(self):
            raise DataError("A table cannot be made inside `jit`, `vmap` or `grad`. Use `params.beta` and `se` there.")
        if np.ndim(self.status):
            raise DataError("This is a batch. Take one fit out first: jax.tree.map(lambda leaf: leaf[i], solutions).")
        if not self.converged:
            warn(f"The fit did not converge. {Status(int(self.status)).message}", ConvergenceWarning)
        return symmetric_table(range(len(self.se)), self.params.beta, self.se, level, self.family)


def as_fitted(solution: Solution) -> Solution:
    """Return the solution with no hazard after the last event, where the default basis has a tail."""
    return replace_fields(solution, basis=without_tail(solution.basis))


def for_weights_times(solution: Solution, factor: ArrayLike) -> Solution:
    """Return the solution on the scale of sampling weights that are so many times as large. No estimate changes."""
    return replace_fields(
        solution,
        loglik=solution.loglik * factor,
        smoothing=solution.smoothing * factor,
        penalty_smoothing=solution.penalty_smoothing * factor,
    )
