"""The curves of a smooth baseline under right truncation, which are those of a subject with an event by some time."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpl.basis.base import Basis
from jaxmpl.hazards.transition import Scalars, hazard_since_entry
from jaxmpl.laws.scenarios import NO_END, NO_WEIGHT, ScenarioLaw
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.runtime.arrays import replace_fields

# A risk so close to 1 is 1, but for rounding.
_ROUNDINGS = 64


class GivenEventLaw(ScenarioLaw):
    """The data cannot say how many events come after the last truncation time, so each curve leaves those out.

    Attributes:
        last_truncation: That time. It is `inf` if some rows are not truncated, and the curves are then of everyone.
            With strata it is the earliest of theirs, so that every curve is identified, and all can be compared.
    """

    last_truncation: Float[Array, ""] = eqx.field(default_factory=lambda: np.array(np.inf))

    has_tail: ClassVar[bool] = False
    needs_horizon: ClassVar[bool] = True

    @property
    def horizon(self) -> Array:
        return self.last_truncation

    def settled(self, rows: Rows, basis: Basis) -> Self:
        assert rows.law_x is not None
        _, right, log_weights = rows.law_x.T.reshape(3, -1, len(rows.left))[:, self.n_scenarios :]
        ends = jnp.where(right == NO_END, jnp.inf, right)
        counts = (log_weights > NO_WEIGHT) & (rows.weights > 0)
        of_rows = jnp.max(jnp.where(counts, ends, 0), axis=0)
        if rows.strata is None:
            return replace_fields(self, last_truncation=jnp.max(of_rows))
        of_strata = jnp.zeros_like(of_rows).at[rows.strata].max(of_rows)
        return replace_fields(self, last_truncation=jnp.min(jnp.where(of_strata > 0, of_strata, jnp.inf)))

    def cumulative_hazard(self, scalars: Scalars, start: Array, end: Array) -> Array:
        to_end = hazard_since_entry(self.family, scalars)
        to_horizon = hazard_since_entry(self.family, scalars | {"a": scalars["z"]})
        has_horizon = self.horizon < jnp.inf
        is_over = to_end >= to_horizon * (1 - _ROUNDINGS * jnp.finfo(to_end.dtype).eps)
        has_ratio = has_horizon & ~is_over
        risk = jnp.expm1(-jnp.where(has_ratio, to_end, 0)) / jnp.expm1(-jnp.where(has_ratio, to_horizon, 1))
        return jnp.where(has_horizon, jnp.where(is_over, jnp.inf, -jnp.log1p(-risk)), to_end)
