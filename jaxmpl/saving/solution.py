"""Saving a `Solution` as data: its numbers, and the names and fields of its basis and its law."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxmpl.basis.base import Basis
from jaxmpl.basis.epanechnikov import Epanechnikov
from jaxmpl.basis.gaussian import Gaussian
from jaxmpl.basis.log_spline import LogScaleSpline
from jaxmpl.basis.mspline import MSpline
from jaxmpl.basis.parametric import PARAMETRIC
from jaxmpl.basis.piecewise import PiecewiseConstant
from jaxmpl.engine.solution import Boundary, Solution, Status
from jaxmpl.hazards.families import Family, Probit, ProportionalHazards, Transformation
from jaxmpl.hazards.time_shapes import TimeShapes
from jaxmpl.laws.base import Law
from jaxmpl.laws.choice import SAVED_AS
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.runtime.arrays import typed_as_jax
from jaxmpl.runtime.errors import DataError
from jaxmpl.saving.values import decode, encode

# These are the only classes that a file can name.
PARTS: dict[str, type] = {
    "mspline": MSpline,
    "gaussian": Gaussian,
    "piecewise": PiecewiseConstant,
    "epanechnikov": Epanechnikov,
    "log spline": LogScaleSpline,
    **PARAMETRIC,
    **SAVED_AS,
    "time shapes": TimeShapes,
    "hazards": ProportionalHazards,
    "transformation": Transformation,
    "probit": Probit,
}


def encode_solution(solution: Solution, has_covariance: bool = True) -> dict[str, Any]:
    """Return a solution as data for JSON. Raise `DataError` for a user's own basis, law or family."""
    params = solution.params
    return {
        "basis": _encode_field(solution.basis),
        "row_model": _encode_field(solution.law),
        "status": Status(int(solution.status)).name,
        "iterations": int(solution.iterations),
        "extra": {name: _encode_field(value) for name, value in params.extra.items()},
        "beta": _encode_field(params.beta),
        "theta": _encode_field(params.theta),
        "slope": _encode_field(solution.boundary.slope),
        "curvature": _encode_field(solution.boundary.curvature),
        "center": _encode_field(solution.center),
        "covariance": _encode_field(solution.covariance) if has_covariance else None,
        "bias": _encode_field(solution.bias),
        "smoothing": _encode_field(solution.smoothing),
        "edf": _encode_field(solution.edf),
        "loglik": _encode_field(solution.loglik),
        "penalty_smoothing": _encode_field(solution.penalty_smoothing),
    }


def decode_solution(saved: dict[str, Any], terms: int, strata: int | None) -> Solution:
    """Return the solution of a model with so many coefficients and strata.

    Raise `ValueError` if the saved parts do not fit together.
    """
    basis = _decode_field(saved["basis"])
    law = _decode_field(saved["row_model"])
    if not (isinstance(basis, Basis) and isinstance(law, Law) and isinstance(law.family, Family)):
        raise ValueError("the basis or the family is of the wrong kind")
    if basis.roughness_weights is not None and basis.roughness_weights.shape != (len(basis.knots) - 1,):
        raise ValueError("the roughness weights do not fit the knots")
    if law.shapes is not None and not _shapes_fit(law.shapes, terms):
        raise ValueError("the shapes in time do not fit the coefficients")

    def array(name: str, shape: tuple[int, ...] = ()) -> Array:
        values = np.array(decode(saved[name]), float)
        if values.shape != shape:
            raise ValueError(f"{name} has shape {values.shape}, not {shape}")
        return typed_as_jax(values)

    theta_shape = (basis.size,) if strata is None else (strata, basis.size)
    extra = {name: np.array(decode(value), float).ravel() for name, value in saved["extra"].items()}
    params = Params(beta=array("beta", (terms,)), theta=array("theta", theta_shape), extra=extra)
    n_params = len(flatten(params))
    if saved["covariance"] is None:
        covariance = typed_as_jax(np.full((n_params, n_params), np.nan))
    else:
        covariance = array("covariance", (n_params, n_params))
    status = typed_as_jax(np.asarray(Status[saved["status"]], np.int32))
    iterations = typed_as_jax(np.asarray(saved["iterations"], np.int32))
    return Solution(
        params=params,
        basis=basis,
        smoothing=array("smoothing"),
        edf=array("edf"),
        loglik=array("loglik"),
        covariance=covariance,
        converged=status == Status.CONVERGED,
        status=status,
        iterations=iterations,
        center=array("center", (terms,)),
        boundary=Boundary(slope=array("slope", theta_shape), curvature=array("curvature", theta_shape)),
        bias=array("bias", (n_params,)),
        penalty_smoothing=array("penalty_smoothing", (len(saved["penalty_smoothing"]),)),
        row_model=law,
    )


def _encode_field(value: object) -> object:
    """Return an array or a plain value as data, or one of `PARTS` as its kind and its public fields."""
    if not isinstance(value, eqx.Module):
        return encode(np.asarray(value).tolist())
    encoded: dict[str, object] = {"kind": _kind_of(value)}
    for name, field in vars(value).items():
        if not name.startswith("_"):
            encoded[name] = _encode_field(field)
    return encoded


def _kind_of(part: eqx.Module) -> str:
    """Return the name of a part's class in `PARTS`. Raise `DataError` for any other class, even a subclass."""
    for kind, known_class in PARTS.items():
        if type(part) is known_class:
            return kind

    if isinstance(part, Basis):
        role = "basis"
    elif isinstance(part, Law):
        role = "law"
    else:
        role = "family"
    raise DataError(f"A model with your own {role}, {type(part).__name__}, cannot be saved: that is code.")


def _decode_field(saved: object) -> object:
    """Return the value that `_encode_field` encoded."""
    if isinstance(saved, dict) and "kind" in saved:
        part_class = PARTS[saved["kind"]]
        fields = {name: _decode_field(field) for name, field in saved.items() if name != "kind"}
        return part_class(**fields)
    if isinstance(saved, list):
        return np.array(decode(saved), float)
    return decode(saved)


def _shapes_fit(shapes: TimeShapes, n_terms: int) -> bool:
    """Return whether the edges are increasing times, with a constant or a cubic for each edge and coefficient."""
    edges = shapes.edges
    polynomials = shapes.polynomials
    if edges.ndim != 1:
        return False
    if polynomials.shape not in ((len(edges), 1, n_terms), (len(edges), 4, n_terms)):
        return False
    return bool(np.isfinite(edges).all() and edges[0] >= 0 and (np.diff(edges) > 0).all())
