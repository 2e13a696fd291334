"""Other packages' fits of the same data, and the check that they give the same answer."""

import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxmpl
from benchmarks.timing import Timing, duration, once, row, side_by_side


class Unavailable(Exception):
    """The peer is not installed."""


def as_frame(data: jaxmpl.Observations) -> pd.DataFrame:
    return pd.DataFrame({"left": data.left, "right": data.right, **dict(zip("abc", data.x.T, strict=True))})


def surpyval_fit(data: jaxmpl.Observations) -> np.ndarray:
    """Its baseline is not smoothed."""
    try:
        from surpyval import IntervalCoxPH
    except ImportError:
        raise Unavailable("surpyval is not installed") from None
    unseen = np.isinf(data.right)
    kinds = np.where(data.left == data.right, 0, np.where(unseen, 1, 2))
    return IntervalCoxPH.fit(np.c_[data.left, np.where(unseen, data.left, data.right)], data.x, c=kinds).beta


def lifelines_fit(data: jaxmpl.Observations) -> np.ndarray:
    """A Weibull model, which is the true one here. lifelines has no semi-parametric fit for intervals."""
    try:
        from lifelines import WeibullAFTFitter
    except ImportError:
        raise Unavailable("lifelines is not installed") from None
    frame = as_frame(data).assign(left=np.maximum(data.left, 1e-9))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = WeibullAFTFitter().fit_interval_censoring(frame, "left", "right").params_
    return -fitted["lambda_"][list("abc")].to_numpy() * np.exp(fitted["rho_"].item())


def r_numbers(script: str, package: str, frame: pd.DataFrame, *arguments: str) -> list[float]:
    """The last line that one of the R scripts here prints."""
    if shutil.which("Rscript") is None:
        raise Unavailable("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/data.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_name(script)), package, f"{folder}/data.csv", *arguments]
        result = subprocess.run(command, capture_output=True, text=True, check=True)
    last = result.stdout.splitlines()[-1]
    if last == "missing":
        raise Unavailable(f"R does not have {package}")
    return list(map(float, last.split()))


def reference_table(name: str) -> pd.DataFrame:
    """A real data set, which the project does not hold."""
    if not (folder := os.environ.get("JAXMPL_REFERENCE_DIR")):
        raise Unavailable("JAXMPL_REFERENCE_DIR is not set")
    return pd.read_csv(Path(folder) / "data" / f"{name}.csv")


def compare_with_r(title: str, call: tuple, fits: dict[str, Callable], ours: tuple[Any, Any, float]) -> None:
    """`call` is the arguments of `r_numbers`. `ours` is estimates, their errors, and the gap allowed in those."""
    (estimates, se, allowed), peer = ours, call[1]
    for fit in fits.values():
        jax.block_until_ready(fit())
    seconds, *theirs = r_numbers(*call)
    if not np.max(np.abs(estimates - theirs[: len(se)]) / se) <= allowed:
        raise SystemExit(f"jaxmpl and {peer} differ on {title}, so their times are not compared.")
    for name, timing in zip(fits, side_by_side(*fits.values(), rounds=21), strict=True):
        ratio = f"{seconds / timing.seconds:.0f} times as fast"
        row(f"{title}: {name}", f"{timing}; {peer} {duration(seconds)}", ratio)


def r_fit(package: str, data: jaxmpl.Observations) -> tuple[np.ndarray, Timing]:
    """Timed inside R, so that its start-up does not count."""
    wall, processor, *beta = r_numbers("peers.R", package, as_frame(data))
    return np.array(beta), Timing(wall, processor / wall)


def timed_fit(peer: str, data: jaxmpl.Observations) -> tuple[np.ndarray, Timing]:
    """Any peer's estimate, and its warm time."""
    if peer in ("icenReg", "survivalMPL"):
        return r_fit(peer, data)
    fit = {"surpyval": surpyval_fit, "lifelines": lifelines_fit}[peer]
    return fit(data), once(lambda: fit(data))


def disagreement(peer: str, theirs: np.ndarray, ours: jaxmpl.Solution) -> float:
    """The largest difference in β, in standard errors. The estimators differ, so up to 1 is allowed."""
    se = np.sqrt(np.diagonal(ours.covariance, axis1=-2, axis2=-1))[..., :3]
    gap = float(np.max(np.abs(theirs - np.asarray(ours.params.beta)) / se))
    if not (np.all(ours.converged) and gap < 1):
        raise SystemExit(f"jaxmpl and {peer} differ by {gap:.2f} standard errors, so their times are not compared.")
    return gap
