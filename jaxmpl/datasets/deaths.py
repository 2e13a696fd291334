"""This module simulates a cohort whose members may fall ill and may die, and a trial with two competing causes."""

import numpy as np
import pandas as pd

from jaxmpl.datasets.mixtures import _visits_around

_VISITS = 5


def simulate_cohort(n: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Return synthetic years to an illness and to death of `n` people, who are seen about every two years for ten.

    Columns: `exposed`, `age` at the start, `left` and `right`, which bracket the illness, `end`, the time of death or
    of the last visit, and `died`. The illness is found only at a visit, so those who die before their next one are
    never seen ill. The cumulative hazards, in years since the start and for the unexposed at age 70, are
    `0.02 t^1.5` for the illness, `0.015 t^1.3` for death while well, and `0.2 t^1.3` for death while ill. Each year of
    age multiplies the first by 1.05, and the other two by 1.08. The exposure doubles both hazards of death, and has
    no effect on the illness.
    """
    rng = np.random.default_rng(seed)
    exposed = rng.integers(2, size=n)
    age = rng.integers(60, 81, n)
    illness_ratio = 1.05 ** (age - 70)
    death_ratio = 2.0**exposed * 1.08 ** (age - 70)

    illness_times = (rng.exponential(size=n) / (0.02 * illness_ratio)) ** (1 / 1.5)
    deaths_while_well = (rng.exponential(size=n) / (0.015 * death_ratio)) ** (1 / 1.3)
    # The hazard of death while ill starts to accumulate at the illness, on the same clock.
    deaths_while_ill = (illness_times**1.3 + rng.exponential(size=n) / (0.2 * death_ratio)) ** (1 / 1.3)
    death_times = np.where(illness_times < deaths_while_well, deaths_while_ill, deaths_while_well)
    death_times = np.ceil(1000 * death_times) / 1000

    visits = _jittered_visits(rng, n, gap=2.0)
    last_visit = visits[:, -1]
    attended = np.where(visits < death_times[:, None], visits, np.nan)
    left, right = _visits_around(illness_times, attended)
    return pd.DataFrame(
        {
            "exposed": exposed,
            "age": age,
            "left": left,
            "right": right,
            "end": np.minimum(death_times, last_visit),
            "died": (death_times <= last_visit).astype(int),
        }
    )


def simulate_causes(n: int = 1000, seed: int = 0) -> pd.DataFrame:
    """Return synthetic years to the failure of an implant in `n` patients, who are seen about yearly for five years.

    Columns: `arm`, `age`, `left`, `right` and `cause`, which is `infection` or `loosening`, and is missing where no
    failure was seen. In the `control` arm at age 60, the cause-specific cumulative hazards are `0.1 t^0.8` for
    infection and `0.04 t^1.7` for loosening. The `treated` arm has half the hazard of loosening, and the same hazard
    of infection. Each year of age multiplies the hazard of infection by 1.03, and that of loosening by 0.98.
    """
    rng = np.random.default_rng(seed)
    treated = rng.integers(2, size=n)
    age = rng.integers(40, 81, n)
    infection_ratio = 1.03 ** (age - 60)
    loosening_ratio = 0.5**treated * 0.98 ** (age - 60)

    infection_times = (rng.exponential(size=n) / (0.1 * infection_ratio)) ** (1 / 0.8)
    loosening_times = (rng.exponential(size=n) / (0.04 * loosening_ratio)) ** (1 / 1.7)
    failure_times = np.minimum(infection_times, loosening_times)
    causes = pd.Series(np.where(infection_times < loosening_times, "infection", "loosening"))

    left, right = _visits_around(failure_times, _jittered_visits(rng, n, gap=1.0))
    return pd.DataFrame(
        {
            "arm": np.where(treated, "treated", "control"),
            "age": age,
            "left": left,
            "right": right,
            "cause": causes.where(np.isfinite(right)),
        }
    )


def _jittered_visits(rng: np.random.Generator, n: int, gap: float) -> np.ndarray:
    """Return a row of visits for each of `n` subjects. They are planned `gap` apart, and miss by up to 30% of it."""
    planned = np.arange(1, _VISITS + 1)
    jitter = rng.uniform(-0.3, 0.3, (n, _VISITS))
    return np.round(gap * (planned + jitter), 2)
