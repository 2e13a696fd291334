"""This module simulates a vaccine trial, as a table of visits."""

import numpy as np
import pandas as pd

_VISIT_MONTHS = np.arange(0, 25, 2)

# The hazard is integrated by the midpoint rule, in steps of so many months.
_STEP = 0.05


def simulate_vaccine_visits(n: int = 2000, seed: int = 0) -> pd.DataFrame:
    """Return synthetic visits of `n` subjects, who are tested for infection every two months for two years.

    Columns: `id`, `month`, `infected` (missing if the visit was missed), `arm`, `age`, and `contacts`, which each
    subject reports anew at each visit. The hazard is 0.015 a month, times the exponential of

        -2 exp(-month / 9) [arm is "vaccine"]  +  0.15 (contacts - 4)  +  ((age - 45) / 30)²
    """
    rng = np.random.default_rng(seed)
    visit_count = len(_VISIT_MONTHS)
    vaccinated = rng.random(n) < 0.5
    age = rng.integers(18, 80, n)
    mean_contacts = rng.gamma(4, 1, (n, 1))
    contacts = rng.poisson(mean_contacts, (n, visit_count))

    infected = _cumulative_hazard_at_visits(vaccinated, age, contacts) > rng.exponential(size=(n, 1))
    missed = (rng.random(infected.shape) < 0.1) & (_VISIT_MONTHS > 0)
    return pd.DataFrame(
        {
            "id": np.arange(1, n + 1).repeat(visit_count),
            "month": np.tile(_VISIT_MONTHS, n),
            "infected": np.where(missed, np.nan, infected).ravel(),
            "arm": np.where(vaccinated, "vaccine", "placebo").repeat(visit_count),
            "age": age.repeat(visit_count),
            "contacts": contacts.ravel(),
        }
    )


def _cumulative_hazard_at_visits(vaccinated: np.ndarray, age: np.ndarray, contacts: np.ndarray) -> np.ndarray:
    """Return the cumulative hazard, with a row for each subject and a column for each visit."""
    midpoints = np.arange(_STEP / 2, _VISIT_MONTHS[-1], _STEP)
    latest_visit = np.searchsorted(_VISIT_MONTHS, midpoints) - 1
    vaccine_effect = -2 * np.exp(-midpoints / 9) * vaccinated[:, None]
    age_effect = ((age[:, None] - 45) / 30) ** 2
    contact_effect = 0.15 * (contacts[:, latest_visit] - 4)
    linear_predictor = vaccine_effect + age_effect + contact_effect

    after_each_step = np.cumsum(0.015 * _STEP * np.exp(linear_predictor), axis=1)
    from_time_zero = np.column_stack([np.zeros(len(age)), after_each_step])
    steps_to_visit = np.rint(_VISIT_MONTHS / _STEP).astype(int)
    return from_time_zero[:, steps_to_visit]
