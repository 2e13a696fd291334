"""From follow-up dates to hazard ratios, as in the paper's melanoma application; then to cures and to deaths.

The paper's patients are not public. This cohort is SYNTHETIC: its size, its shares and its hazard ratios of
recurrence are the paper's. Its baseline hazard, hazards of death, visits and gaps in the records are invented.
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

# Deaths a year at the mean age, and their ratio for each decade of age. About 30% die, as in the paper.
DEATHS = {"death_well": (0.009, 2.0), "death_ill": (0.17, 1.2)}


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

    decades = (cohort["age"].to_numpy() - MEAN_AGE) / 10
    while_well, once_ill = (365.25 * rng.exponential(1 / (rate * ratio**decades)) for rate, ratio in DEATHS.values())
    death = np.ceil(np.where(recurrence < while_well, recurrence + once_ill, while_well))

    # In days: a check every 3 to 9 months, for 1 to 18 years or until death.
    closing = rng.integers(365, 18 * 365, n)
    checks = np.cumsum(rng.integers(90, 270, (n, 80)), axis=1).astype(float)
    checks = pd.DataFrame(np.where(checks < np.minimum(closing, death)[:, None], checks, np.nan))
    clear = checks.lt(recurrence, axis=0)
    negative, positive, last = checks[clear].max(axis=1), checks[~clear].min(axis=1), checks.max(axis=1)
    status = np.where(rng.random(n) < 0.04, "unknown", np.where(positive.notna(), "yes", "no"))
    diagnosis = pd.Timestamp("1998-01-01") + pd.to_timedelta(rng.uniform(0, 18 * 365 - closing).round(), "D")

    def date(days):
        return diagnosis + pd.to_timedelta(days, "D").to_numpy()

    return cohort.assign(
        diagnosis=diagnosis,
        last_clear=date(negative.where(positive.notna() & (rng.random(n) > 0.03))),
        recurrence=date(positive.where(rng.random(n) > 0.01)),
        last_seen=date(last.fillna(0)),
        melanoma=status,
        death=date(pd.Series(death).where(death <= closing)),
        last_alive=date(pd.Series(closing).where(death > closing)),
    )


def intervals(cohort):
    columns = ["diagnosis", "last_clear", "recurrence", "last_seen", "melanoma"]
    rows = jaxmpl.intervals_from_dates(cohort, *columns, death="death", last_contact="last_alive")
    return rows[rows["problem"].isna()].assign(decades=lambda rows: (rows["age"] - MEAN_AGE) / 10)


def typical_patients():
    """Men of mean age with a tumour of the head or neck, one of each thickness."""
    reference = {name: next(iter(levels)) for name, levels in FACTORS.items()}
    return pd.DataFrame(reference | {"thickness": list(FACTORS["thickness"]), "decades": 0.0})


def cure_model(rows):
    """The hazard dies away, so most patients never recur. Who are they, and how soon do the others recur?"""
    model = jaxmpl.fit(rows, "thickness", cure=FORMULA)
    thickness = FACTORS["thickness"]
    shares = model.cure.fraction(typical_patients())[["estimate", "lower", "upper"]].set_axis(list(thickness))
    shares["true"] = [np.exp(-TOTAL * ratio) for _, ratio in thickness.values()]
    print(f"\n{model.cure}\n\nCured, among men of mean age with a tumour of the head or neck:\n{shares.round(3)}")
    return model, shares


def death_model(rows):
    """The other fits censor the dead at their last check. At ten years, who is well, ill or dead?"""
    formulas = {"illness": FORMULA, "death_well": "decades", "death_ill": "decades"}
    constant = {"basis": dict.fromkeys(DEATHS, "piecewise"), "knots": dict.fromkeys(DEATHS, 0)}
    # Constant hazards of death keep the example quick.
    model = jaxmpl.fit_illness_death(rows, formulas, **constant)
    chances = model.standardize(10, by="thickness").pivot(index="group", columns="state", values="estimate")
    print(f"\n{model}\n\nThe chance of each state at ten years, by thickness:\n{chances[list(model.states)].round(2)}")
    return model


def main(plot="melanoma.png"):
    print("A SYNTHETIC cohort, built from the paper's shares and hazard ratios.\n")
    rows = intervals(synthetic_cohort())
    model = jaxmpl.fit(rows, FORMULA)

    table = model.summary()[["hazard_ratio", "lower", "upper", "p"]]
    true = [ratio for levels in FACTORS.values() for _, ratio in list(levels.values())[1:]]
    table["true"] = [*true, RATIO_PER_DECADE]
    print(f"{model.n:,} patients, {np.isfinite(rows['right']).mean():.0%} with a recurrence\n\n{table.round(3)}")

    cure, _ = cure_model(rows)
    deaths = death_model(rows)

    figure = Figure(figsize=(15, 5), layout="constrained")
    figure.suptitle("Melanoma recurrence in a synthetic cohort")
    hazard, survival, states = figure.subplots(1, 3)
    model.plot("hazard", hazard).set(xlabel="Years from diagnosis")
    cure.plot("standardized", survival, by="thickness")
    survival.set(xlabel="Years from diagnosis", ylabel="Free of recurrence, by the cure model")
    labels = {"well": "Alive with no recurrence", "ill": "Alive after a recurrence"}
    deaths.plot("states", states, newdata=typical_patients().tail(1), labels=labels)
    states.set(xlabel="Years from diagnosis")
    figure.savefig(Path(plot), dpi=110)
    return model, table, deaths


if __name__ == "__main__":
    main()
