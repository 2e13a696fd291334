"""Coverage of the baseline over shapes of hazard and plans of visits, on synthetic data; and the safety net's alarms.

Usage: python -m benchmarks.shapes [replicates] [smoothing]
"""

import itertools
import sys
import warnings

import loky
import numpy as np
import pandas as pd
from scipy import integrate

import jaxmpl
from jaxmpl.study.report import markdown_table

SHAPES = {
    "Constant": lambda t: np.ones_like(t),
    "Weibull, shape 0.6": lambda t: t**-0.4,
    "Weibull, shape 4": lambda t: t**3,
    "Early risk, then a plateau": lambda t: 0.1 + 3 * np.exp(-8 * t),
    "Makeham": lambda t: 0.15 + 0.004 * np.exp(2 * t),
    "Early and late risk": lambda t: 0.9 / (1 + 10 * t) + 0.02 * t**3,
    "Relapse peak": lambda t: 0.05 + 4 * t * np.exp(-1.5 * t),
    "Risk that triples": lambda t: 0.2 + 0.4 / (1 + np.exp(-5 * (t - 2))),
}
PLANS = ["No intervals", "Six visits", "One visit"]
SIZES, BETA, LEVELS = (150, 1500), np.array([-0.6, 0.4]), -np.log1p(-np.array([0.15, 0.3, 0.5, 0.7]))
GRID = np.geomspace(1e-9, 60, 30_000)


def draw(cumulative: np.ndarray, plan: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Follow-up lasts at most until 85% of the baseline's events have happened."""
    x = np.c_[np.arange(n) % 2, rng.normal(size=n)]
    times = np.interp(rng.exponential(size=n) / np.exp(x @ BETA), cumulative, GRID, right=np.inf)
    end = np.interp(-np.log(0.15), cumulative, GRID)
    if plan == "No intervals":
        leaves = end * np.minimum(rng.uniform(0.2, 2.5, n), 1)
        left, right = np.minimum(times, leaves), np.where(times <= leaves, times, np.inf)
    else:
        visits = end * rng.random((n, 6 if plan == "Six visits" else 1))
        left = np.where(visits < times[:, None], visits, 0).max(axis=1)
        right = np.where(visits >= times[:, None], visits, np.inf).min(axis=1)
    return pd.DataFrame({"left": left, "right": right, "arm": x[:, 0], "score": x[:, 1]})


def judge(shape: str, plan: str, n: int, replicates: int, smoothing: str) -> pd.DataFrame:
    """A row for each curve and time: its coverage and its root mean square relative error."""
    hazard, rng, found = SHAPES[shape], np.random.default_rng([n, *shape.encode(), *plan.encode()]), []
    cumulative = integrate.cumulative_trapezoid(hazard(GRID), GRID, initial=0)
    times = np.interp(LEVELS, cumulative, GRID)
    truth = np.r_[hazard(times), LEVELS]
    warnings.simplefilter("ignore", jaxmpl.DataWarning)
    for _ in range(replicates):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxmpl.ConvergenceWarning)
            model = jaxmpl.fit(draw(cumulative, plan, n, rng), "arm + score", smoothing=smoothing)
        curves = pd.concat([model.baseline(times, kind) for kind in ("hazard", "cumulative_hazard")], ignore_index=True)
        measures = {
            "covered": (curves.lower <= truth) & (truth <= curves.upper),
            "error": (curves.estimate / truth - 1) ** 2,
            "beta": np.mean(abs(model.coef - BETA) < 1.96 * model.se),
            "warned": bool(caught) and model.converged,
            "failed": not model.converged,
        }
        found.append(pd.DataFrame(measures))
    cells = pd.concat(found).groupby(level=0).mean()
    return cells.assign(error=np.sqrt(cells.error), shape=shape, plan=plan)


def summarize(cells: pd.DataFrame) -> list[str]:
    covered = cells.covered
    figures = [covered.min(), (covered - 0.95).abs().mean(), cells.error.mean(), cells.beta.min()]
    return [*(f"{figure:.3f}" for figure in figures), f"{cells.warned.mean():.2%}", f"{cells.failed.mean():.2%}"]


def main(replicates: str = "200", smoothing: str = "auto") -> None:
    settings = list(itertools.product(SHAPES, PLANS, SIZES, [int(replicates)], [smoothing]))
    with loky.ProcessPoolExecutor(env={"OMP_NUM_THREADS": "1"}) as pool:
        cells = pd.concat(pool.map(judge, *zip(*settings, strict=True)))
    groups = [*cells.groupby("shape", sort=False), *cells.groupby("plan", sort=False), ("All", cells)]
    header = ["", "Lowest coverage", "Mean distance from 0.95", "Relative error", "Lowest for `β`", "Warned", "Failed"]
    print(markdown_table(header, [(name, *summarize(group)) for name, group in groups]))


if __name__ == "__main__":
    main(*sys.argv[1:])
