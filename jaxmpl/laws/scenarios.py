"""The law of an event that is seen only indirectly, so that its likelihood is a sum over what may have happened.

A scenario is an ordinary row with a weight. A subject's likelihood is the weighted sum of its scenarios' likelihoods.
If being in the data at all depends on the event, that is divided by a second such sum, of its conditions.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmpl.basis.base import Basis
from jaxmpl.hazards.transition import Scalars, hazard_since_entry
from jaxmpl.laws.base import Law
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.likelihood.censoring import Rows, censored_rows
from jaxmpl.likelihood.derivatives import Expanded, assembled, contracted, row_derivatives, row_scores
from jaxmpl.likelihood.design import Design, row_logliks, scalars_of, sum_tiles
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.errors import DataError

SCENARIOS = "scenarios"

# `law_x` must be finite. So these stand for the right end of a censored scenario, and for the logarithm of no weight.
NO_END = -1.0
NO_WEIGHT = -1e30


class _Sum(NamedTuple):
    """This is one sum over scenarios, each of which is a row of the `design`. Its logarithm counts with the `sign`."""

    sign: int
    design: Design
    scalars: Scalars
    log_weights: Float[Array, "scenarios rows"]


class ScenarioLaw(Law):
    """The event follows the ordinary model. The rows' own times are crude, and serve only for the knots and the start.

    `law_x` has the left ends of all the scenarios, then their right ends, and then the logarithms of their weights.
    In each of those parts the conditions come last.
    """

    n_scenarios: int = eqx.field(static=True, default=1)
    n_conditions: int = eqx.field(static=True, default=0)

    keyword: ClassVar[str] = SCENARIOS
    needs_warm_up: ClassVar[bool] = False
    tile_rows: ClassVar[int] = 512

    def log_likelihood(self, scalars: Scalars, exact: Bool[Array, "*rows"], interval: Bool[Array, "*rows"]) -> Array:
        """Return the log-likelihood of each scenario."""
        return self._ordinary.log_likelihood(scalars, exact, interval)

    def cumulative_hazard(self, scalars: Scalars, start: Array, end: Array) -> Array:
        return hazard_since_entry(self.family, scalars)

    def check(self, data: Observations) -> None:
        n_columns = 3 * (self.n_scenarios + self.n_conditions)
        if data.law_x is None or data.law_x.shape[-1] != n_columns or data.history is not None:
            raise DataError(
                "A model with `truncation`, an `origin_window` or imperfect tests takes only its own `observations`, "
                "or some of their rows. Their weights and covariates may be changed."
            )

    def design(self, rows: Rows, basis: Basis) -> Design:
        assert rows.law_x is not None
        table = rows.law_x.T.reshape(3, -1, len(rows.left))
        spells = [self._design_of(rows, basis, table[:, : self.n_scenarios], rows.exact)]
        if self.n_conditions:
            spells.append(self._design_of(rows, basis, table[:, self.n_scenarios :], jnp.zeros_like(rows.exact)))
        return self._ordinary.design(rows, basis)._replace(spells=spells)

    def _design_of(self, rows: Rows, basis: Basis, table: Float[Array, "3 scenarios rows"], exact: Array) -> Design:
        """Return the design of some scenarios. It has no covariates, as those are the subject's."""
        left, right, log_weights = table.reshape(3, -1)
        entry, strata, exact = _for_each(table.shape[1], (rows.entry, rows.strata, exact))
        if entry is not None:
            left = jnp.maximum(left, entry)
        scenarios = censored_rows(entry, left)._replace(
            right=jnp.maximum(left, right), exact=exact & (left == right), interval=right > left, strata=strata
        )
        design = self._ordinary.design(scenarios, basis)
        del design.matrices["eta"]
        return design._replace(marks={"log_weight": log_weights})

    def in_units(self, design: Design, units: dict[str, Array], factor: Float[Array, " rows"]) -> Design:
        assert design.spells is not None
        spells = []
        for own in design.spells:
            own_factor = jnp.where(own.exact, jnp.resize(factor, own.exact.shape), 1)
            spells.append(self._ordinary.in_units(own, units, own_factor))
        return super().in_units(design, units, factor)._replace(spells=spells)

    def subject_logliks(self, tile: Design, params: Params) -> Float[Array, " rows"]:
        """Return each subject's log-likelihood, before its weight."""
        logliks = jnp.zeros_like(tile.weights)
        for sign, design, scalars, log_weights in self._sums(tile, params):
            terms = log_weights + row_logliks(self, design, scalars).reshape(log_weights.shape)
            logliks += sign * jax.nn.logsumexp(terms, axis=0)
        return logliks

    def logliks(self, tile: Design, params: Params) -> Float[Array, " rows"]:
        return tile.weights * self.subject_logliks(tile, params)

    def total(self, tiles: Design, params: Params) -> Float[Array, ""]:
        return sum_tiles(lambda tile: jnp.sum(self.logliks(tile, params)), tiles)

    def row_slopes(self, tiles: Design, params: Params) -> Scalars:
        """A subject has no one set of scalars, and `row_scores` needs none."""
        return {}

    def row_scores(self, tile: Design, params: Params, slopes: Scalars) -> Float[Array, "position rows"]:
        return self._expanded(tile, params)[1]

    @property
    def has_fast_path(self) -> bool:
        return True

    def contract(self, tiles: Design, params: Params, store: bool) -> Expanded:
        def of_tile(tile: Design) -> Expanded:
            logliks, scores, information = self._expanded(tile, params)
            return Expanded(logliks @ tile.weights, scores @ tile.weights, information)

        return sum_tiles(of_tile, tiles)

    def _expanded(self, tile: Design, params: Params) -> tuple[Array, Array, Array]:
        """Return each subject's log-likelihood and score, and the information of them all.

        That is the posterior mean of the scenarios' information, less the posterior variance of their scores.
        """
        parts = []
        for sign, design, scalars, log_weights in self._sums(tile, params):
            derivatives = row_derivatives(self._ordinary, design, jnp.ones_like(design.weights), scalars)
            terms = log_weights + derivatives.loglik.reshape(log_weights.shape)
            chances = jax.nn.softmax(terms, axis=0)
            weights = (chances * tile.weights).ravel()
            _, mean = assembled(contracted(design, params, jax.tree.map(weights.__mul__, derivatives)), params)

            scores = row_scores(design, params, derivatives.first).reshape(-1, *terms.shape)
            mean_scores = jnp.sum(scores * chances, axis=1)
            deviations = (scores - mean_scores[:, None]).reshape(len(scores), -1)
            variance = (deviations * weights) @ deviations.T
            parts.append((sign * jax.nn.logsumexp(terms, axis=0), sign * mean_scores, sign * (mean - variance)))
        return jax.tree.map(lambda *arrays: sum(arrays), *parts)

    def _sums(self, tile: Design, params: Params) -> list[_Sum]:
        """Return the sum over the scenarios, and any over the conditions."""
        assert tile.spells is not None
        eta = scalars_of(tile, params)["eta"]
        sums = []
        for sign, own in zip((1, -1), tile.spells, strict=False):
            log_weights = own.marks["log_weight"].reshape(-1, len(eta))
            x, weights, own_eta = _for_each(len(log_weights), (tile.matrices["eta"], tile.weights, eta))
            scalars = scalars_of(own, params) | {"eta": own_eta}
            # A scenario where the hazard is zero has no chance, yet that chance has a slope. This carries it.
            scalars["d"] += jnp.where(scalars["d"] > 0, 0, jnp.finfo(eta.dtype).eps)
            design = own._replace(matrices=own.matrices | {"eta": x}, weights=weights, marks=None)
            sums.append(self._without_negligible(_Sum(sign, design, scalars, log_weights)))
        return sums

    def _without_negligible(self, whole: _Sum) -> _Sum:
        """Blank the scenarios that add nothing to a sum. Their derivatives might overflow."""
        sign, design, scalars, log_weights = whole
        terms = log_weights + row_logliks(self, design, lax.stop_gradient(scalars)).reshape(log_weights.shape)
        is_negligible = terms < jnp.max(terms, axis=0) + 2 * jnp.log(jnp.finfo(terms.dtype).eps)
        counts = ~is_negligible.ravel()
        design = design._replace(exact=design.exact & counts, interval=design.interval & counts)
        scalars = {name: jnp.where(counts, values, 0) for name, values in scalars.items()}
        return _Sum(sign, design, scalars, jnp.where(is_negligible, NO_WEIGHT, log_weights))

    @property
    def has_size_class(self) -> bool:
        return False

    @property
    def workspace(self) -> int:
        return 60 * (self.n_scenarios + self.n_conditions)

    @property
    def _ordinary(self) -> OrdinaryLaw:
        return OrdinaryLaw(self.family)


def _for_each(count: int, arrays: tuple) -> tuple:
    """Repeat each of the subjects' arrays for so many scenarios."""
    return jax.tree.map(lambda array: jnp.tile(array, count), arrays)
