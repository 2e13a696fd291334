"""This module simulates a trial in several hospitals."""

import numpy as np
import pandas as pd


def simulate_trial(n: int = 600, seed: int = 0) -> pd.DataFrame:
    """Return synthetic months to progression, which is seen at scans about three months apart, for up to three years.

    Columns: `left`, `right`, `arm`, `age`, `sex`, `stage` and `site`, one of 20 hospitals. The true hazard ratios
    are 0.6 for the treated, 1.2 for ten years of age, 1 for sex, and 1.5 and 2.5 for stages II and III. The hospitals
    do not differ.
    """
    rng = np.random.default_rng(seed)
    treated = rng.integers(2, size=n)
    age = rng.normal(62, 10, n).round()
    stage = rng.choice(3, n, p=[0.4, 0.35, 0.25])
    stage_ratios = np.array([1, 1.5, 2.5])
    risk = 0.6**treated * 1.2 ** ((age - 62) / 10) * stage_ratios[stage]
    event_times = 28 * (rng.exponential(size=n) / risk) ** (1 / 1.3)

    scans = (3 * np.arange(1, 13) + rng.uniform(-0.7, 0.7, (n, 12))).round(1)
    end_of_follow_up = rng.uniform(12, 45, (n, 1))
    attended = scans < end_of_follow_up
    before_event = scans < event_times[:, None]

    sex = rng.integers(2, size=n)
    site = rng.integers(1, 21, n)
    return pd.DataFrame(
        {
            "left": np.where(attended & before_event, scans, 0).max(axis=1),
            "right": np.where(attended & ~before_event, scans, np.inf).min(axis=1),
            "arm": pd.Categorical.from_codes(treated, ["control", "treated"]),
            "age": age.astype(int),
            "sex": pd.Categorical.from_codes(sex, ["female", "male"]),
            "stage": pd.Categorical.from_codes(stage, ["I", "II", "III"]),
            "site": site,
        }
    )
