"""These rules work on each element alone. Their operands may still be waiting to be broadcast."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from scipy import special

from jaxmpl.runtime.interpreter.graph import Call, Node, Rule, same_for_all


def _divide(numerator: Node, denominator: Node) -> Call:
    if numerator.dtype.kind == "f":
        return Call(operator.truediv, numerator, denominator)
    return Call(_whole_quotient, numerator, denominator)


def _whole_quotient(numerator: Any, denominator: Any) -> Any:
    """Return the quotient of integers, rounded towards zero. Division by zero sets every bit."""
    quotient = (numerator - np.fmod(numerator, denominator)) // denominator
    return np.where(denominator == 0, ~numerator.dtype.type(0), quotient)


def _remainder(numerator: Node, denominator: Node) -> Call:
    if numerator.dtype.kind == "f":
        return Call(np.fmod, numerator, denominator)
    return Call(_whole_remainder, numerator, denominator)


def _whole_remainder(numerator: Any, denominator: Any) -> Any:
    """Return the remainder of integers, with the numerator's sign. Division by zero leaves the whole numerator."""
    return np.where(denominator == 0, numerator, np.fmod(numerator, denominator))


def _power(base: Any, exponent: Any) -> Any:
    # `np.power` would take an exponent of a half for a square root, which differs at `-inf`.
    return np.float_power(base, exponent).astype(base.dtype, copy=False)


def _integer_power(base: Node, *, y: int) -> Call:
    return Call(_repeated_product, base, int(y))


def _repeated_product(base: Any, exponent: int) -> Any:
    """Return a whole power, by repeated squaring."""
    if exponent < 0:
        return 1 / _repeated_product(base, -exponent)
    if exponent == 0:
        return np.ones_like(base)
    if exponent == 1:
        return base
    root = _repeated_product(base, exponent // 2)
    if exponent % 2:
        return root * root * base
    return root * root


def _reciprocal_root(values: Any) -> Any:
    return 1 / np.sqrt(values)


def _sign(values: Any) -> Any:
    """Return the sign of each value. A zero keeps its own sign."""
    return np.where(values == 0, values, np.sign(values))


def _round(values: Node, *, rounding_method: lax.RoundingMethod) -> Call:
    functions: dict[lax.RoundingMethod, Callable[[Any], Any]] = {
        lax.RoundingMethod.TO_NEAREST_EVEN: np.rint,
        lax.RoundingMethod.AWAY_FROM_ZERO: _round_half_away,
    }
    return Call(functions[rounding_method], values)


def _round_half_away(values: Any) -> Any:
    whole = np.trunc(values)
    return np.where(np.abs(values - whole) >= 0.5, whole + np.sign(values), whole)


def _clamp(lowest: Any, values: Any, highest: Any) -> Any:
    return np.minimum(np.maximum(values, lowest), highest)


def _log_gamma(values: Any) -> Any:
    return np.where(np.isinf(values), np.abs(values), special.gammaln(values))


def _digamma(values: Any) -> Any:
    return np.where(values == 0, np.nan, special.digamma(values))


def _polygamma(order: Any, values: Any) -> Any:
    derivative = np.where(order == 0, _digamma(values), special.polygamma(order, values))
    is_defined = (order >= 0) & (order == np.floor(order))
    # SciPy's own result is in float64 whatever it is given.
    return np.where(is_defined, derivative, np.nan).astype(values.dtype)


def _convert(values: Node, *, new_dtype: np.dtype, weak_type: bool) -> Call | Node:
    # Weak types have done their work once a jaxpr exists.
    if values.dtype == new_dtype:
        return values
    if values.dtype.kind == "f" and new_dtype.kind in "iu":
        return Call(_saturated, values, new_dtype)
    return Call(_cast, values, new_dtype)


def _cast(values: Any, dtype: np.dtype) -> Any:
    return values.astype(dtype)


def _saturated(values: Any, dtype: np.dtype) -> Any:
    """Return floats as integers. One beyond their range becomes the nearest of them, and NaN becomes zero."""
    limits = np.iinfo(dtype)
    whole = np.where(np.isnan(values), 0, values).astype(dtype)
    whole = np.where(values <= float(limits.min), dtype.type(limits.min), whole)
    return np.where(values >= float(limits.max), dtype.type(limits.max), whole)


def _select(which: Node, *cases: Node) -> Call | Node:
    if len(cases) != 2:
        return Call(_select_by_number, which, *cases)
    if_false, if_true = cases
    if if_false is if_true:
        return if_true
    if which.shape == () and which.is_constant:
        return if_true if which.value else if_false
    if which.shape == () and if_false.shape == if_true.shape:
        # One of the two arrays is taken whole, so nothing need be copied.
        return Call(_either, which, if_true, if_false)
    return Call(np.where, which, if_true, if_false)


def _either(condition: Any, if_true: Any, if_false: Any) -> Any:
    return if_true if condition else if_false


def _select_by_number(which: Any, *cases: Any) -> Any:
    return np.choose(which.astype(np.intp), cases, mode="clip")


def _below_in_total_order(left: Any, right: Any) -> Any:
    return _total_rank(left) < _total_rank(right)


def _not_above_in_total_order(left: Any, right: Any) -> Any:
    return _total_rank(left) <= _total_rank(right)


def _total_rank(values: Any) -> Any:
    """Return integers in the order `-NaN, -inf, -0, 0, inf, NaN`, which a search of sorted values relies on."""
    if values.dtype.kind != "f":
        return values
    bits = values.view(f"i{values.dtype.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _unchanged(values: Node) -> Node:
    return values


# Each of these primitives has no parameters, and is one function for operands of any type.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": operator.abs,
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "lt_to": _below_in_total_order,
    "le_to": _not_above_in_total_order,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": _clamp,
    "sign": _sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "is_finite": np.isfinite,
    "pow": _power,
    "square": np.square,
    "sqrt": np.sqrt,
    "rsqrt": _reciprocal_root,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "logistic": special.expit,
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": _log_gamma,
    "digamma": _digamma,
    "polygamma": _polygamma,
}


def _reinterpret(values: Node, *, new_dtype: np.dtype) -> Call:
    if values.dtype.itemsize != np.dtype(new_dtype).itemsize:
        raise NotImplementedError("a cast of the bits to another width")
    return Call(_viewed_as, values, np.dtype(new_dtype))


def _viewed_as(values: Any, dtype: np.dtype) -> Any:
    return np.asarray(values).view(dtype)


def _horner(values: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    """Evaluate a polynomial, whose coefficients run from the lowest power up."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * values + coefficient
    return total


RULES: dict[str, Rule] = {name: same_for_all(function) for name, function in _FUNCTIONS.items()} | {
    "div": _divide,
    "rem": _remainder,
    "integer_pow": _integer_power,
    "round": _round,
    "bitcast_convert_type": _reinterpret,
    "polynomial": lambda *operands, unroll=None: Call(_horner, *operands),
    "convert_element_type": _convert,
    "select_n": _select,
    "stop_gradient": _unchanged,
    "copy": _unchanged,
    "name": lambda values, *, name: values,
}
