"""From follow-up dates to hazard ratios, as in the paper's melanoma application; then to the share who are cured.

The paper's patients are not public. This cohort is SYNTHETIC: its size, its shares and its hazard ratios
are the paper's, and its baseline hazard, visits and gaps in the records are invented.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmpl

# Each level's share and hazard ratio; the first is the reference.
FACTORS = {
    "location": {"head and neck": (0.191, 1), "arm": (0.144, 0.570), "leg": (0.287, 1.008), "trunk": (0.378, 0.802)},
    "thickness": {"0-1 mm": (0.152, 1), "1-2 mm": (0.425, 1.245), "2-4 mm": (0.292, 2.390), "4+ mm": (0.132, 3.108)},
    "gender": {"male": (0.581, 1), "female": (0.419, 0.843)},
}
MEAN_AGE, RATIO_PER_DECADE = 55.7, 1.148
FORMULA = "location + thickness + gender + decades"

# The baseline hazard is TOTAL / SCALE * exp(-t / SCALE) a year, which makes about 37% recur.
TOTAL, SCALE = 0.42, 3.5


def synthetic_cohort(n=2175, seed=1):
    rng = np.random.default_rng(seed)
    cohort = pd.DataFrame({"age": rng.normal(MEAN_AGE, 16, n).clip(5, 94).round()})
    risk = RATIO_PER_DECADE ** ((cohort["age"].to_numpy() - MEAN_AGE) / 10)
    for name, levels in FACTORS.items():
        shares, ratios = np.transpose(list(levels.values()))
        codes = rng.choice(len(levels), n, p=shares / shares.sum())
        cohort[name], risk = pd.Categorical.from_codes(codes, list(levels)), risk * ratios[codes]
    with np.errstate(divide="ignore"):
        recurrence = -365.25 * SCALE * np.log(np.maximum(1 - rng.exponential(size=n) / (risk * TOTAL), 0))

    # In days: a check every 3 to 9 months, for 1 to 18 years.
    checks = np.cumsum(rng.integers(90, 270, (n, 80)), axis=1).astype(float)
    checks = pd.DataFrame(np.where(checks < rng.uniform(365, 18 * 365, (n, 1)), checks, np.nan))
    clear = checks.lt(recurrence, axis=0)
    negative, positive, last = checks[clear].max(axis=1), checks[~clear].min(axis=1), checks.max(axis=1)
    status = np.where(rng.random(n) < 0.04, "unknown", np.where(positive.notna(), "yes", "no"))
    diagnosis = pd.Timestamp("1998-01-01") + pd.to_timedelta(rng.uniform(0, 18 * 365 - last).round(), "D")

    def date(days):
        return diagnosis + pd.to_timedelta(days, "D").to_numpy()

    return cohort.assign(
        diagnosis=diagnosis,
        last_clear=date(negative.where(positive.notna() & (rng.random(n) > 0.03))),
        recurrence=date(positive.where(rng.random(n) > 0.01)),
        last_seen=date(last),
        melanoma=status,
    )


def intervals(cohort):
    rows = jaxmpl.intervals_from_dates(cohort, "diagnosis", "last_clear", "recurrence", "last_seen", "melanoma")
    return rows[rows["problem"].isna()].assign(decades=lambda rows: (rows["age"] - MEAN_AGE) / 10)


def cure_model(rows):
    """The hazard dies away, so most patients never recur. Who are they, and how soon do the others recur?"""
    model = jaxmpl.fit(rows, "thickness", cure=FORMULA)
    reference = {name: next(iter(levels)) for name, levels in FACTORS.items()}
    thickness = FACTORS["thickness"]
    patients = pd.DataFrame(reference | {"thickness": list(thickness), "decades": 0.0})
    shares = model.cure.fraction(patients)[["estimate", "lower", "upper"]].set_axis(list(thickness))
    shares["true"] = [np.exp(-TOTAL * ratio) for _, ratio in thickness.values()]
    print(f"\n{model.cure}\n\nCured, among men of mean age with a tumour of the head or neck:\n{shares.round(3)}")
    return model, shares


def main(plot="melanoma.png"):
    print("A SYNTHETIC cohort, built from the paper's shares and hazard ratios.\n")
    rows = intervals(synthetic_cohort())
    model = jaxmpl.fit(rows, FORMULA)

    table = model.summary()[["hazard_ratio", "lower", "upper", "p"]]
    true = [ratio for levels in FACTORS.values() for _, ratio in list(levels.values())[1:]]
    table["true"] = [*true, RATIO_PER_DECADE]
    print(f"{model.n:,} patients, {np.isfinite(rows['right']).mean():.0%} with a recurrence\n\n{table.round(3)}")

    cure, _ = cure_model(rows)

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    figure.suptitle("Melanoma recurrence in a synthetic cohort")
    hazard, survival = figure.subplots(1, 2)
    model.plot("hazard", hazard).set(xlabel="Years from diagnosis")
    cure.plot("standardized", survival, by="thickness")
    survival.set(xlabel="Years from diagnosis", ylabel="Free of recurrence, by the cure model")
    figure.savefig(Path(plot), dpi=110)
    return model, table


if __name__ == "__main__":
    main()
