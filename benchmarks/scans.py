"""Scans of synthetic markers: their speed and memory, their level, and their agreement with full fits."""

import tempfile
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import jaxmpl
from benchmarks import peers
from benchmarks.growth import alone
from benchmarks.timing import Timing, duration, peak_memory, row, side_by_side

FORMULA = "sex + age"


def dosages(rng: np.random.Generator, n: int, count: int, lowest: float = 0.005, highest: float = 0.5) -> np.ndarray:
    """The allele's frequency is uniform on the log scale, so half of the markers are below 5%."""
    limit = (2**16 * np.exp(rng.uniform(np.log(lowest), np.log(highest), count))).astype(np.uint16)
    first, second = (rng.integers(2**16, size=(n, count), dtype=np.uint16) < limit for _ in range(2))
    return first.view(np.int8) + second.view(np.int8)


def cohort(rng: np.random.Generator, n: int, events: float, eta: np.ndarray | float = 0.0) -> pd.DataFrame:
    """Five uneven visits, with this share of the subjects having had the event by their last."""
    frame = pd.DataFrame({"sex": rng.integers(0, 2, n), "age": rng.normal(size=n)})
    times = (rng.exponential(size=n) / np.exp(frame.to_numpy() @ [0.5, 0.5] + eta)) ** (1 / 1.5)
    visits = np.cumsum(rng.uniform(0.1, 0.3, (n, 5)), axis=1)
    visits *= np.quantile(times / visits[:, -1], events)
    before = visits < times[:, None]
    return frame.assign(
        left=np.where(before, visits, 0).max(axis=1), right=np.where(before, np.inf, visits).min(axis=1)
    )


def _timed_scan(count: int) -> tuple[list[Timing], int, int, int]:
    rng, n = np.random.default_rng(0), 5000
    model, columns = jaxmpl.fit(cohort(rng, n, 0.3), FORMULA), rng.normal(size=(32, n))
    with tempfile.TemporaryFile() as file:
        markers = np.memmap(file, np.int8, "w+", shape=(n, count))
        for first in range(0, count, 1000):
            markers[:, first : first + 1000] = dosages(rng, n, 1000)

        def product(step: int) -> None:
            for first in range(0, count, step):
                columns @ markers[:, first : first + step].astype(float)

        hits, peak = int((model.scan(markers)["p"] < 1e-4).sum()), peak_memory() - markers.nbytes
        tracemalloc.start()
        model.scan(markers)
        own = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        runs = [lambda: model.scan(markers), *(lambda step=step: product(step) for step in (256, 512, 2048))]
        return side_by_side(*runs, rounds=3), hits, peak, own


def speed() -> None:
    (ours, *products), hits, peak, own = alone(_timed_scan, 100_000)
    best = min(products)
    ratio = f"{ours.seconds / best.seconds:.1f} times the product"
    row("100,000 int8 markers, n = 5,000", f"{ours}, with {hits} refits; the product, at its best block, {best}", ratio)
    row("Memory beside the markers", f"the scan's arrays {own / 1e6:.0f} MB", f"the whole process {peak / 1e9:.2f} GB")


def beside_r() -> None:
    rng, n, count = np.random.default_rng(0), 5000, 200
    frame, markers = cohort(rng, n, 0.3), dosages(rng, n, 20_000, 0.05)
    model = jaxmpl.fit(frame, FORMULA)
    ours = model.scan(markers)["z"].abs()[:count]
    table = frame.join(pd.DataFrame(markers[:, :count]).add_prefix("g"))
    seconds, *theirs = peers.r_numbers("scans.R", "ICSKAT", table)
    timing = side_by_side(lambda: model.scan(markers), rounds=3)[0].per(markers.shape[1])
    detail = f"{timing}; ICSKAT {duration(seconds / count)}; |z| correlates {np.corrcoef(ours, theirs)[0, 1]:.4f}"
    row("A marker, beside ICSKAT's score test", detail, f"{seconds / count / timing.seconds:.0f} times as fast")


def level() -> None:
    """Each row has twenty cohorts of 2,000 with 10% events. Families of four share a frailty, and one allele."""
    for title, lowest, highest, size in [
        ("Frequencies of 0.5% to 50%", 0.005, 0.5, 1),
        ("Frequencies of 0.5% to 1%", 0.005, 0.01, 1),
        ("Frequencies of 0.5% to 50%, in families, with `cluster`", 0.005, 0.5, 4),
    ]:
        found = []
        for seed in range(20):
            rng, family = np.random.default_rng([seed, size]), np.arange(2000) // size
            frame = cohort(rng, 2000, 0.1, 0.0 if size == 1 else np.log(rng.exponential(size=2000))[family])
            model = jaxmpl.fit(frame.assign(family=family), FORMULA, cluster=None if size == 1 else "family")
            markers = dosages(rng, 2000, 50_000, lowest, highest)
            if size > 1:
                markers = np.where(rng.random((2000, 1)) < 0.5, markers, markers[family * size])
            with warnings.catch_warnings(action="ignore"):
                found.append(model.scan(markers, refit_below=0)["p"].dropna())
        p = np.concatenate(found)
        shares = ", ".join(f"{np.mean(p < cut) / cut:.2f}" for cut in (0.05, 1e-2, 1e-3, 1e-4))
        row(title, f"{len(p):,} null markers", f"{shares} times the level, at 0.05, 0.01, 1e-3 and 1e-4")


def agreement() -> None:
    rng = np.random.default_rng(0)
    markers = dosages(rng, 2000, 200, 0.02)
    frame = cohort(rng, 2000, 0.3, markers[:, :20] @ np.linspace(-0.6, 0.6, 20))
    ours = jaxmpl.fit(frame, FORMULA).scan(markers)
    full = pd.DataFrame(
        [jaxmpl.fit(frame.assign(g=g), f"{FORMULA} + g").summary().loc["g"] for g in markers.T], ours.index
    )
    hits = ours["p"] < 1e-4
    gap = f"`coef` within {(ours['coef'] - full['coef'])[hits].abs().max():.0e} for the {hits.sum()} with p < 1e-4"
    row("200 markers, against a `fit` of each", gap, f"z correlates {ours['z'].corr(full['z']):.4f}")
