"""Proportional odds: its time beside proportional hazards, and the coverage of its intervals."""

import jax
import numpy as np

import jaxmpl
from benchmarks.timing import row, sample, side_by_side
from tests.samples import transformed

BETA = (0.75, -0.5, 0.25)


def odds() -> None:
    """Each comparison fits both families to the same synthetic data."""
    designs = {"proportional odds": lambda seed: transformed(seed, 500, 1.0, BETA), "Simulation 2": sample}
    for name, draw in designs.items():
        sets = [draw(seed) for seed in range(1000)]
        runs = {
            "`solve`": lambda family, sets=sets: [
                jax.block_until_ready(jaxmpl.solve(data, family=family)) for data in sets[:200]
            ],
            "`solve_many`": lambda family, sets=sets: jaxmpl.solve_many(sets, family=family, progress=False),
        }
        for label, run in runs.items():
            both = [lambda family=family, run=run: run(family) for family in ("hazards", "odds")]
            side_by_side(*both, rounds=1)
            hazards, odds = side_by_side(*both, rounds=7)
            ratio = odds.seconds / hazards.seconds
            row(f"Odds by {label}, on data of {name}", f"{odds}; hazards {hazards}", f"{ratio:.2f} times")


def coverage() -> None:
    """The baseline odds are `t` to each power."""
    for shape in (0.7, 1.0, 2.0):
        fits = jaxmpl.solve_many([transformed(seed, 500, 1.0, BETA, shape) for seed in range(1000)], family="odds")
        covered = np.mean(np.abs(np.asarray(fits.params.beta) - BETA) < 1.96 * fits.se, axis=0)
        failed = int(np.sum(~np.asarray(fits.converged)))
        detail = f"1,000 data sets, {failed} failed"
        row(f"Coverage of β, odds of t^{shape:g}", detail, ", ".join(f"{c:.3f}" for c in covered))
