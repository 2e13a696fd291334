"""Frailties and cures: their speed beside R, their growth, and the accuracy of the quadrature.

The real tables are read from the folder that `JAXMPL_REFERENCE_DIR` names.
"""

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxmpl
from benchmarks import mixture_designs, peers
from benchmarks.growth import alone
from benchmarks.timing import Timing, peak_memory, row, side_by_side


def beside_r() -> None:
    _frailty_beside_r()
    _cure_beside_r()


def _frailty_beside_r() -> None:
    frame, columns = peers.reference_table("mastitis"), ["rear", "parity_2_4", "parity_5_up"]
    fit = functools.partial(jaxmpl.fit, frame, " + ".join(columns), frailty="cow")
    data = jaxmpl.Observations(frame["left"], frame["right"], frame[columns], cluster=pd.factorize(frame["cow"])[0])
    fits = {
        "`fit`": fit,
        "`fit`, and the variance's test and interval": lambda: repr(fit().frailty),
        "`solve`": functools.partial(jaxmpl.solve, data, frailty="gamma"),
    }
    peers.compare_with_r("mastitis", ("mixtures.R", "frailtypack", frame, *columns), fits, (fit().coef, fit().se, 0.5))


def _cure_beside_r() -> None:
    frame, columns = peers.reference_table("hemophilia"), ["low", "medium", "high"]
    fit = functools.partial(jaxmpl.fit, frame, " + ".join(columns), cure=" + ".join(columns))
    data = jaxmpl.Observations(frame["left"], frame["right"], frame[columns], cure_x=frame[columns])
    fits = {"`fit`": fit, "`solve`": functools.partial(jaxmpl.solve, data, cure=True)}
    ours = fit().cure.coef, fit().cure.se, 0.3
    peers.compare_with_r("hemophilia", ("mixtures.R", "flexsurvcure", frame, *columns), fits, ours)


def _large_fits(design: str) -> tuple[list[Timing], int]:
    fits = []
    for rows in (10_000, 100_000):
        options: dict[str, Any] = {"cure": "arm"} if design == "a cure" else {"frailty": "group"}
        clusters = rows // 2 if design == "pairs" else 50
        frame = (
            mixture_designs.cured(0, "a rising hazard", 6.0, 12, n=rows)
            if design == "a cure"
            else mixture_designs.clustered(0, "gamma", 0.5, clusters, rows // clusters)
        )
        fits.append(functools.partial(jaxmpl.fit, frame, "arm + age", **options))
        with warnings.catch_warnings(action="error"):
            model = fits[-1]()
            repr(model), model.frailty and model.frailty.values
    return side_by_side(*fits, rounds=3), peak_memory()


def growth() -> None:
    for design in ("pairs", "50 clusters", "a cure"):
        (small, large), peak = alone(_large_fits, design)
        result = f"{large.seconds / small.seconds:.1f} times the time; {peak / 1e9:.2f} GB"
        row(f"10,000 to 100,000 rows, {design}", f"{small}, then {large}", result)


def quadrature() -> None:
    """The oracle is that of the tests."""
    from tests.mixtures import quadrature_errors

    for distribution in ("gamma", "lognormal"):
        for nodes in (24, 48):
            errors = quadrature_errors(jaxmpl.Frailty(distribution, nodes=nodes), 1000)
            found = f"{np.median(errors):.0e}, and at worst {errors.max():.0e}"
            row(f"{distribution}, {nodes} nodes: the error of a cluster's log-likelihood", "1,000 clusters", found)
