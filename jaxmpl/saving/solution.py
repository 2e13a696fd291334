"""A `Solution` as data: its numbers, and the names and fields of its basis and family."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxmpl.basis.base import Basis
from jaxmpl.basis.epanechnikov import Epanechnikov
from jaxmpl.basis.gaussian import Gaussian
from jaxmpl.basis.log_spline import LogScaleSpline
from jaxmpl.basis.mspline import MSpline
from jaxmpl.basis.piecewise import PiecewiseConstant
from jaxmpl.engine.solution import Boundary, Solution, Status
from jaxmpl.hazards.families import Family, ProportionalHazards, Transformation
from jaxmpl.hazards.time_shapes import TimeShapes
from jaxmpl.laws.base import Law
from jaxmpl.laws.choice import SAVED_AS
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.runtime.errors import DataError
from jaxmpl.saving.values import decode, encode

# The only classes that a file can name.
PARTS: dict[str, Any] = {
    "mspline": MSpline,
    "gaussian": Gaussian,
    "piecewise": PiecewiseConstant,
    "epanechnikov": Epanechnikov,
    "log spline": LogScaleSpline,
    **SAVED_AS,
    "time shapes": TimeShapes,
    "hazards": ProportionalHazards,
    "transformation": Transformation,
}

_NUMBERS = ("center", "covariance", "bias", "smoothing", "edf", "loglik", "penalty_smoothing")


def encode_solution(solution: Solution) -> dict[str, Any]:
    """Raises `DataError` for a user's own basis or family."""
    params = solution.params
    numbers = {"beta": params.beta, "theta": params.theta, **solution.boundary._asdict()}
    numbers |= {name: getattr(solution, name) for name in _NUMBERS}
    return {
        "basis": _encode_field(solution.basis),
        "row_model": _encode_field(solution.law),
        "status": Status(int(solution.status)).name,
        "iterations": int(solution.iterations),
        "extra": {name: _encode_field(value) for name, value in params.extra.items()},
    } | {name: _encode_field(value) for name, value in numbers.items()}


def _encode_field(value: Any) -> Any:
    if not isinstance(value, eqx.Module):
        return encode(np.asarray(value).tolist())
    kinds = [name for name, kind in PARTS.items() if type(value) is kind]
    if not kinds:
        part = "basis" if isinstance(value, Basis) else "law" if isinstance(value, Law) else "family"
        raise DataError(f"A model with your own {part}, {type(value).__name__}, cannot be saved: that is code.")
    return {"kind": kinds[0]} | {name: _encode_field(item) for name, item in vars(value).items() if name[0] != "_"}


def _decode_field(saved: Any) -> Any:
    if isinstance(saved, dict) and "kind" in saved:
        return PARTS[saved["kind"]](**{name: _decode_field(item) for name, item in saved.items() if name != "kind"})
    return np.array(decode(saved), float) if isinstance(saved, list) else decode(saved)


def decode_solution(saved: dict[str, Any], terms: int, strata: int | None) -> Solution:
    """Raises `ValueError` if the parts do not fit together."""
    basis, model = _decode_field(saved["basis"]), _decode_field(saved["row_model"])
    if not (isinstance(basis, Basis) and isinstance(model, Law) and isinstance(model.family, Family)):
        raise ValueError("the basis or the family is of the wrong kind")
    if basis.roughness_weights is not None and basis.roughness_weights.shape != (len(basis.knots) - 1,):
        raise ValueError("the roughness weights do not fit the knots")
    if model.shapes is not None and not _shapes_fit(model.shapes, terms):
        raise ValueError("the shapes in time do not fit the coefficients")

    def array(name: str, *shape: int) -> Any:
        found = np.array(decode(saved[name]), float)
        if found.shape != shape:
            raise ValueError(f"{name} has shape {found.shape}, not {shape}")
        return found

    bases = (basis.size,) if strata is None else (strata, basis.size)
    extra = {name: np.array(decode(value), float).ravel() for name, value in saved["extra"].items()}
    params = Params(array("beta", terms), array("theta", *bases), extra)
    side = len(flatten(params))
    status: Any = np.asarray(Status[saved["status"]], np.int32)
    iterations: Any = np.asarray(saved["iterations"], np.int32)
    return Solution(
        params=params,
        basis=basis,
        smoothing=array("smoothing"),
        edf=array("edf"),
        loglik=array("loglik"),
        covariance=array("covariance", side, side),
        converged=status == Status.CONVERGED,
        status=status,
        iterations=iterations,
        center=array("center", terms),
        boundary=Boundary(array("slope", *bases), array("curvature", *bases)),
        bias=array("bias", side),
        penalty_smoothing=array("penalty_smoothing", len(saved["penalty_smoothing"])),
        row_model=model,
    )


def _shapes_fit(shapes: Any, terms: int) -> bool:
    edges, polynomials = shapes.edges, shapes.polynomials
    sizes = edges.ndim == 1 and polynomials.shape in ((len(edges), 1, terms), (len(edges), 4, terms))
    return bool(sizes and np.isfinite(edges).all() and edges[0] >= 0 and (np.diff(edges) > 0).all())
