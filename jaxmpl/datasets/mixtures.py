"""Synthetic studies with a shared frailty, and with a cured fraction."""

import numpy as np
import pandas as pd


def simulate_teeth(mouths: int = 150, seed: int = 0) -> pd.DataFrame:
    """Synthetic years to decay of four molars in each of so many `mouths`, examined about yearly for six years.

    Columns: `left`, `right`, `child`, `sealed` (two teeth of each child) and `jaw`. The cumulative hazard is
    `0.08 t^1.4`, times 0.4 if sealed, 1.5 in the lower jaw, and the child's gamma frailty, whose variance is 1.
    """
    rng, child = np.random.default_rng(seed), np.arange(mouths).repeat(4)
    sealed, lower = np.tile([0, 1, 0, 1], mouths), np.tile([0, 0, 1, 1], mouths)
    risk = 0.08 * 0.4**sealed * 1.5**lower * rng.gamma(1, 1, mouths)[child]
    visits = np.round(np.arange(1, 7) + rng.uniform(-0.3, 0.3, (mouths, 6)), 1)[child]
    columns = {"child": child + 1, "sealed": sealed, "jaw": np.where(lower, "lower", "upper")}
    return pd.DataFrame(_between(visits, (rng.exponential(size=len(child)) / risk) ** (1 / 1.4)) | columns)


def simulate_relapses(n: int = 500, seed: int = 0) -> pd.DataFrame:
    """Synthetic years to relapse of `n` patients, who are scanned about twice a year for five to ten years.

    Columns: `left`, `right`, `arm` and `age`. Of the `control` arm 30% are cured, and of the `treated` arm 50%. For
    the others the cumulative hazard is `0.4 t^1.5`, times 1.02 for each year of age over 60, in either arm.
    """
    rng = np.random.default_rng(seed)
    treated, age = rng.random(n) < 0.5, rng.integers(40, 81, n)
    times = (rng.exponential(size=n) / (0.4 * 1.02 ** (age - 60))) ** (1 / 1.5)
    times[rng.random(n) < np.where(treated, 0.5, 0.3)] = np.inf
    visits = np.round(np.arange(1, 21) / 2 + rng.uniform(-0.1, 0.1, (n, 20)), 2)
    visits[visits > rng.uniform(5, 10, (n, 1))] = np.nan
    return pd.DataFrame(_between(visits, times) | {"arm": np.where(treated, "treated", "control"), "age": age})


def _between(visits: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
    """A visit that is NaN did not take place."""
    return {
        "left": visits.max(axis=1, where=visits < times[:, None], initial=0),
        "right": visits.min(axis=1, where=visits >= times[:, None], initial=np.inf),
    }
