"""This module simulates a study with a shared frailty, and one with a cured fraction."""

import numpy as np
import pandas as pd


def simulate_teeth(mouths: int = 150, seed: int = 0) -> pd.DataFrame:
    """Return synthetic years to decay of four molars in each of so many `mouths`, examined about yearly for six years.

    Columns: `left`, `right`, `child`, `sealed` (two teeth of each child) and `jaw`. The cumulative hazard is
    `0.08 t^1.4`, times 0.4 if sealed, 1.5 in the lower jaw, and the child's gamma frailty, whose variance is 1.
    """
    rng = np.random.default_rng(seed)
    child = np.arange(mouths).repeat(4)
    sealed = np.tile([0, 1, 0, 1], mouths)
    lower_jaw = np.tile([0, 0, 1, 1], mouths)
    frailty = rng.gamma(1, 1, mouths)
    risk = 0.08 * 0.4**sealed * 1.5**lower_jaw * frailty[child]

    visits_of_child = np.round(np.arange(1, 7) + rng.uniform(-0.3, 0.3, (mouths, 6)), 1)
    event_times = (rng.exponential(size=len(child)) / risk) ** (1 / 1.4)
    left, right = _visits_around(event_times, visits_of_child[child])
    return pd.DataFrame(
        {
            "left": left,
            "right": right,
            "child": child + 1,
            "sealed": sealed,
            "jaw": np.where(lower_jaw, "lower", "upper"),
        }
    )


def simulate_relapses(n: int = 500, seed: int = 0) -> pd.DataFrame:
    """Return synthetic years to relapse of `n` patients, who are scanned about twice a year for five to ten years.

    Columns: `left`, `right`, `arm` and `age`. Of the `control` arm 30% are cured, and of the `treated` arm 50%. For
    the others the cumulative hazard is `0.4 t^1.5`, times 1.02 for each year of age over 60, in either arm.
    """
    rng = np.random.default_rng(seed)
    treated = rng.random(n) < 0.5
    age = rng.integers(40, 81, n)
    risk = 0.4 * 1.02 ** (age - 60)
    event_times = (rng.exponential(size=n) / risk) ** (1 / 1.5)
    cured = rng.random(n) < np.where(treated, 0.5, 0.3)
    event_times[cured] = np.inf

    visits = np.round(np.arange(1, 21) / 2 + rng.uniform(-0.1, 0.1, (n, 20)), 2)
    end_of_follow_up = rng.uniform(5, 10, (n, 1))
    visits[visits > end_of_follow_up] = np.nan
    left, right = _visits_around(event_times, visits)
    return pd.DataFrame({"left": left, "right": right, "arm": np.where(treated, "treated", "control"), "age": age})


def _visits_around(event_times: np.ndarray, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the last visit before each event, or 0, and the first visit from then on, or ∞.

    `visits` has a row of times for each event. A visit that is NaN did not take place.
    """
    left = visits.max(axis=1, where=visits < event_times[:, None], initial=0)
    right = visits.min(axis=1, where=visits >= event_times[:, None], initial=np.inf)
    return left, right
