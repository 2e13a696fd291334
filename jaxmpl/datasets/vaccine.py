"""A synthetic vaccine trial, as a table of visits."""

import numpy as np
import pandas as pd

_MONTHS, _STEP = np.arange(0, 25, 2), 0.05


def simulate_vaccine_visits(n: int = 2000, seed: int = 0) -> pd.DataFrame:
    """Synthetic visits of `n` subjects, who are tested for infection every two months for two years.

    Columns: `id`, `month`, `infected` (missing if the visit was missed), `arm`, `age`, and `contacts`, which each
    subject reports anew at each visit. The hazard is 0.015 a month, times the exponential of

        -2 exp(-month / 9) [arm is "vaccine"]  +  0.15 (contacts - 4)  +  ((age - 45) / 30)²
    """
    rng = np.random.default_rng(seed)
    vaccine, age = rng.random(n) < 0.5, rng.integers(18, 80, n)
    contacts = rng.poisson(rng.gamma(4, 1, (n, 1)), (n, len(_MONTHS)))
    grid = np.arange(_STEP / 2, _MONTHS[-1], _STEP)
    eta = -2 * np.exp(-grid / 9) * vaccine[:, None] + ((age[:, None] - 45) / 30) ** 2
    eta += 0.15 * (contacts[:, np.searchsorted(_MONTHS, grid) - 1] - 4)
    cumulative = np.c_[np.zeros(n), np.cumsum(0.015 * _STEP * np.exp(eta), axis=1)]
    infected = cumulative[:, np.rint(_MONTHS / _STEP).astype(int)] > rng.exponential(size=(n, 1))
    missed = (rng.random(infected.shape) < 0.1) & (_MONTHS > 0)
    visits = {
        "id": np.arange(1, n + 1).repeat(len(_MONTHS)),
        "month": np.tile(_MONTHS, n),
        "infected": np.where(missed, np.nan, infected).ravel(),
        "arm": np.where(vaccine, "vaccine", "placebo").repeat(len(_MONTHS)),
        "age": age.repeat(len(_MONTHS)),
        "contacts": contacts.ravel(),
    }
    return pd.DataFrame(visits)
