"""A model for each group of a frame, and one model of a very large frame."""

import functools

import pandas as pd

import jaxmpl
from benchmarks import peers
from benchmarks.growth import alone
from benchmarks.timing import Timing, peak_memory, row, sample, side_by_side


def many() -> None:
    sets = [sample(seed) for seed in range(2000)]
    frame = pd.concat([peers.as_frame(data).assign(site=site) for site, data in enumerate(sets)], ignore_index=True)
    for title, options in (("with REML", {"smoothing": "reml"}), ("by default", {})):

        def of_arrays(options: dict = options) -> jaxmpl.Solution:
            return jaxmpl.solve_many(sets, **options, progress=False)

        def of_frame(options: dict = options) -> pd.DataFrame:
            return jaxmpl.fit_many(frame, "a + b + c", by="site", **options, progress=False).summary()

        if not abs(of_frame()["coef"].to_numpy() - of_arrays().params.beta.ravel()).max() < 1e-6:
            raise SystemExit("fit_many and solve_many differ, so their times are not compared.")
        arrays, groups = side_by_side(of_arrays, of_frame)
        ratio = f"{groups.seconds / arrays.seconds:.2f} times `solve_many`"
        row(f"`fit_many` and its summary, {title}", f"{groups}; `solve_many` {arrays}", ratio)


def _large_fits(few: int) -> tuple[list[Timing], int]:
    fits = [functools.partial(jaxmpl.fit, peers.as_frame(sample(0, n)), "a + b + c") for n in (few, 10 * few)]
    if not all(fit().converged for fit in fits):
        raise RuntimeError("A large fit did not converge.")
    return side_by_side(*fits, rounds=3), peak_memory()


def large() -> None:
    (small, big), peak = alone(_large_fits, 100_000)
    result = f"{big.seconds / small.seconds:.1f} times the time; {peak / 1e9:.2f} GB"
    row("A default `fit`, from 100,000 rows to 1,000,000", f"{small}, then {big}", result)
