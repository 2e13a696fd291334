"""The built-in designs: the paper's three, and two with a steep early hazard."""

from types import MappingProxyType

import numpy as np

from jaxmpl.study.design import Design, Draw


def _two_visits(latest_first: float, longest_gap: float) -> Draw:
    """Return a scheme of two visits. The time of the first, and the gap to the second, are uniform from 0."""

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        gaps = rng.random((n, 2)) * (latest_first, longest_gap)
        return np.cumsum(gaps, axis=1)

    return draw


def _binary_and_uniform(*upper_limits: float) -> Draw:
    """Return covariates of which the first is a fair coin, and each other is uniform from 0 to its upper limit."""

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        binary = rng.random(n) < 0.5
        uniform = rng.random((n, len(upper_limits))) * upper_limits
        return np.column_stack([binary, uniform])

    return draw


def _arm_and_score(rng: np.random.Generator, n: int) -> np.ndarray:
    """Draw a randomized arm and a standard normal score."""
    arm = rng.random(n) < 0.5
    score = rng.normal(size=n)
    return np.column_stack([arm, score])


def _after_surgery(rng: np.random.Generator, n: int) -> np.ndarray:
    """Draw visits, in years: at two weeks, 1, 3 and 6 months, then yearly to 5. Each is up to 30% early or late."""
    planned = np.array([1 / 26, 1 / 12, 1 / 4, 1 / 2, 1, 2, 3, 4, 5])
    return planned * rng.uniform(0.7, 1.3, (n, len(planned)))


_BUILT_IN = (
    Design(
        "sim1",
        beta=(2.0,),
        hazard=lambda t: t,
        covariates=lambda rng, n: rng.random((n, 1)),
        visits=_two_visits(latest_first=1, longest_gap=1),
        inverse=lambda h: np.sqrt(2 * h),
        exact_after_visits=True,
    ),
    Design(
        "sim2",
        beta=(0.75, -0.5, 0.25),
        hazard=lambda t: 3 * t**2,
        covariates=_binary_and_uniform(5, 7),
        visits=_two_visits(latest_first=0.9, longest_gap=1.3),
        inverse=np.cbrt,
        exact_after_visits=True,
    ),
    Design(
        "sim3",
        beta=(0.25, 0.25),
        hazard=lambda t: 4 * np.exp(2) * t**3 / (np.exp(2) * t**4 + 1),
        covariates=_binary_and_uniform(7),
        visits=_two_visits(latest_first=0.5, longest_gap=1.1),
        inverse=lambda h: (np.expm1(h) / np.exp(2)) ** 0.25,
        exact_after_visits=True,
    ),
    Design(
        "falling",
        beta=(-0.5, 0.5),
        hazard=lambda t: 5 * np.exp(-10 * t) + 0.3,
        covariates=_arm_and_score,
        visits=_after_surgery,
    ),
    Design(
        "bathtub",
        beta=(-0.5, 0.5),
        hazard=lambda t: 4 * np.exp(-10 * t) + 0.1 + 0.02 * t**3,
        covariates=_arm_and_score,
        visits=_after_surgery,
    ),
)

DESIGNS = MappingProxyType({design.name: design for design in _BUILT_IN})
