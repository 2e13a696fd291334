"""The paper's model: one transition, and independent rows."""

from jaxtyping import Array

from jaxmpl.hazards.families import is_linear
from jaxmpl.hazards.transition import Scalars, hazard_since_entry
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.rows import transition_log_likelihood


class OrdinaryLaw(Law):
    """Survival is `exp(-G(u))`, and nothing about a subject is unseen.

    Its shortcuts hold for this likelihood alone, so another law derives from `Law` and not from this class.
    """

    def __init_subclass__(cls) -> None:
        raise TypeError("A new law must derive from Law, or it would inherit the ordinary model's curve.")

    def log_likelihood(self, scalars: Scalars, exact: Array, interval: Array) -> Array:
        return transition_log_likelihood(self.family, scalars, exact, interval)

    def cumulative_hazard(self, scalars: Scalars, start: Array, end: Array) -> Array:
        return hazard_since_entry(self.family, scalars)

    @property
    def is_memoryless(self) -> bool:
        return is_linear(self.family)

    @property
    def is_concave(self) -> bool:
        return is_linear(self.family)
