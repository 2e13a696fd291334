"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """The codes in `Solution.status`. `Status(int(code)).message` says what to try."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    INFINITE_COEFFICIENT = 3
    NO_EVENTS = 4
    INVALID_DATA = 5
    INVALID_BASIS = 6
    INVALID_SMOOTHING = 7

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The KKT conditions hold.",
    Status.MAX_ITERATIONS: ("The solver reached its limit of iterations. Raise `max_iterations`, or use fewer knots."),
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
        "or an infinite covariate or offset. `jaxmpl.fit` names such rows."
    ),
    Status.INVALID_BASIS: (
        "The knots are not increasing or do not span the data, or every basis function is zero at an event."
    ),
    Status.INVALID_SMOOTHING: "The smoothing value is negative or not finite.",
}
