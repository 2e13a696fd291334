"""Histories, `tv`, `s` and `ridge`: their speed beside R, their growth, and what they compile.

The real tables are read from the folder that `JAXMPL_REFERENCE_DIR` names.
"""

import functools
import time

import jax
import numpy as np
import pandas as pd

import jaxmpl
from benchmarks import peers, time_designs
from benchmarks.growth import alone
from benchmarks.timing import Timing, duration, peak_memory, row, side_by_side

_PATHS = ("ascites_paths", "ascites_thinned_paths", "biliary_coarse_paths", "vasculopathy_paths")
_CUTS = (2.0, 5.0)


def _states(paths: pd.DataFrame) -> pd.DataFrame:
    """As msm takes them: a row at each change of a covariate or of the baseline, and at each end."""
    last = paths.groupby("id").tail(1)
    inside = [paths[(paths["start"] < cut) & (cut < paths["stop"])].assign(time=cut) for cut in _CUTS]
    at_left = paths[(paths["start"] < paths["left"] - 1e-5) & (paths["left"] + 1e-5 < paths["stop"])]
    rows = pd.concat([paths.assign(time=paths["start"]), *inside, at_left.assign(time=at_left["left"])])
    rows = rows.assign(state=np.where(rows["time"] <= rows["left"] + 1e-5, 1, 99))
    rows = pd.concat([rows, last.assign(time=last["stop"], state=1 + np.isfinite(last["right"]))])
    rows = rows.drop_duplicates(["id", "time"]).sort_values(["id", "time"])
    return rows.assign(middle=1 * rows["time"].between(*_CUTS, "left"), late=1 * (rows["time"] >= _CUTS[1]))


def beside_r() -> None:
    for name in _PATHS:
        paths = peers.reference_table(name)
        columns, subjects = list(paths.columns[-3:]), paths.groupby("id", as_index=False)[["left", "right"]].first()
        steps = {"basis": "piecewise", "knots": np.array([0, *_CUTS, paths["stop"].max() + 1]), "smoothing": 0.0}
        fit = functools.partial(jaxmpl.fit, subjects, " + ".join(columns), id="id", history=paths, history_time="start")
        history = jaxmpl.History(pd.factorize(paths["id"], sort=True)[0], paths["start"], paths[columns])
        data = jaxmpl.Observations(subjects["left"], subjects["right"], None, history=history)
        fits = {
            "`fit`, the same model": functools.partial(fit, **steps),
            "`solve`, the same model": functools.partial(jaxmpl.solve, data, **steps),
            "`fit`, the default baseline": fit,
        }
        call = "time_models.R", "msm", _states(paths), *columns, "middle", "late"
        peers.compare_with_r(name, call, fits, (fit(**steps).coef, fit(**steps).se, 0.01))
    for name, linear, bent in (("ascites", "albumin", "bili"), ("vasculopathy", "female", "donor_age")):
        frame = peers.reference_table(name)
        frame = frame.assign(bili=np.exp(frame["log_bili"])) if bent == "bili" else frame
        fit = functools.partial(jaxmpl.fit, frame, f"{linear} + s({bent})")
        call, ours = ("time_models.R", "rstpm2", frame, linear, bent), (fit().coef[[linear]], fit().se[[linear]], 0.3)
        peers.compare_with_r(name, call, {f"`fit` of s({bent})": fit}, ours)


def _large_fits(formula: str) -> tuple[list[Timing], int]:
    fits = []
    for count in (10_000, 100_000):
        subjects, visits = time_designs.changing_marker(0, count, measurements=10, throughout=True)
        fits.append(functools.partial(jaxmpl.fit, subjects, formula, id="id", history=visits, history_time="time"))
        if not fits[-1]().converged:
            raise RuntimeError("A large fit did not converge.")
    return side_by_side(*fits, rounds=3), peak_memory()


def growth() -> None:
    (small, large), peak = alone(_large_fits, "arm + marker")
    title = "10,000 to 100,000 subjects, with 10 visits each"
    row(title, f"{small}, then {large}", f"{large.seconds / small.seconds:.1f} times the time")
    row("Their peak memory", "the whole process", f"{peak / 1e9:.2f} GB")


def _compilations(_: None) -> dict[str, tuple[float, int]]:
    compiled, found = [], {}
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append("backend_comp" in event)
    )
    tables = [time_designs.changing_marker(seed, n) for seed, n in enumerate((300, 500))]
    kinds = {
        "A plain model": ("arm", "arm + age"),
        "Then a history": ("marker", "arm + age + marker"),
        "Then `s`": ("s(age)", "arm + s(age, knots=5) + s(dose)"),
        "Then `ridge`": ("ridge(age, dose)", "s(age) + ridge(arm, dose)"),
        "Then `tv` with breaks": ("tv(arm, breaks=[1])", "age + tv(marker, breaks=[1, 2])"),
        "Then a smooth `tv`": ("tv(arm)", "s(age) + tv(arm) + tv(marker)"),
    }
    for title, formulas in kinds.items():
        start, before = time.perf_counter(), sum(compiled)
        for formula, (subjects, visits) in zip(formulas, tables, strict=True):
            model = jaxmpl.fit(subjects, formula, id="id", history=visits, history_time="time")
            repr(model), model.predict(subjects[:3], [0.5, 1], history=visits), model.residuals()
        found[title] = time.perf_counter() - start, sum(compiled) - before
    return found


def compilations() -> None:
    """Two models of each kind, on two tables, each printed and with its predictions and residuals."""
    for title, (seconds, count) in alone(_compilations, None).items():
        row(title, duration(seconds), f"compilations: {count}")
