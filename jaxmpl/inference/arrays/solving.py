"""Fitting a formula's model to other arrays, as a pure function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxmpl.engine.options import Options
from jaxmpl.engine.solution import Solution, for_weights_times
from jaxmpl.frames.design import covariate_arguments
from jaxmpl.frames.sample import Sample
from jaxmpl.inference.fitted import Fitted
from jaxmpl.laws.log_likelihood import cut_for
from jaxmpl.likelihood.observations import LAW_X, Observations, check_center
from jaxmpl.running.solve import solve_checked, solve_in_class
from jaxmpl.runtime.arrays import inside_jit, is_traced, namespace, replace_fields
from jaxmpl.runtime.compiling import Compiled
from jaxmpl.runtime.errors import DataError


class AtOnceOrTraced:
    """This runs a fit as `fit` does, in float64 and with NumPy's arrays; or under a transformation, as `solve` does."""

    def __init__(self, function: Callable[..., Solution]) -> None:
        self._function = function
        self._compiled = Compiled(function)

    def __call__(self, data: Observations, *settings: Any) -> Solution:
        if is_traced(data) or inside_jit():
            return self._compiled(data, *settings)
        with np.errstate(all="ignore"):
            return self._function(on_host(data), *settings)


def on_host(tree: Any) -> Any:
    """Return a pytree with NumPy's arrays, and with its floats in double precision."""

    def converted(leaf: Any) -> Any:
        if eqx.is_inexact_array(leaf):
            return np.array(leaf, float)
        return np.array(leaf) if eqx.is_array(leaf) else leaf

    return jax.tree.map(converted, tree)


def solve_again(fitted: Fitted, data: Observations) -> Solution:
    """Return the fit of the same model to other rows."""
    fitted.refuse_selection("`solve`")
    training = fitted.rows_for("`solve`")
    sample = training.sample
    options = options_for_user(training.options, sample, fitted.covariance)
    return _solve(checked_against(sample, data, fitted.covariance), options, sample.sampled)


@AtOnceOrTraced
def _solve(data: Observations, options: Options, is_sampled: bool) -> Solution:
    data, unit = with_scaled_weights(data, is_sampled)
    return solve_scaled(_cut_for_shapes(data, options), options, unit)


def options_for_user(options: Options, sample: Sample, covariance: str) -> Options:
    """Return a fit's options with the covariance that it reports, and with each given λ on the user's scale."""
    return _with_smoothing_times(options, sample.weight_unit)._replace(covariance=covariance)


def checked_against(sample: Sample, data: Observations, covariance: str) -> Observations:
    """Return rows with the sample's number of strata. Raise `DataError` unless its model can take them."""
    if not isinstance(data, Observations):
        raise DataError(f"`solve` takes jaxmpl.Observations, not {type(data).__name__}. See `model.observations_for`.")
    if data.left.ndim != 1:
        raise DataError("`observations` have a batch axis: use `jax.vmap(model.solve)`.")
    check_center(data)
    own = sample.data
    widths = {"x": (own.x, data.x), LAW_X: (own.law_x, data.law_x)}
    for name, matrices in widths.items():
        needed, given = (0 if matrix is None else matrix.shape[1] for matrix in matrices)
        if given != needed:
            raise DataError(f"The model needs {needed} columns in `{name}`, and the observations have {given}.")
    if (own.strata is None) != (data.strata is None) or data.n_strata > own.n_strata:
        strata = "no" if own.strata is None else own.n_strata
        raise DataError(f"The model has {strata} strata, and so must the observations.")

    if data.cluster is None and sample.groups is not None and covariance == "robust":
        raise DataError("The model's standard errors allow for clusters, so the observations need `cluster` codes.")
    if data.cluster is not None and own.cluster is None and covariance != "robust":
        raise DataError(
            "The observations have clusters or sampling weights, which the model's standard errors would ignore. "
            'Fit the model with covariance="robust".'
        )
    if data.cluster is None and sample.sampled:
        data = replace_fields(data, cluster=np.arange(len(data), dtype=np.int32))
    return replace_fields(data, n_strata=own.n_strata)


def with_scaled_weights(data: Observations, is_sampled: bool) -> tuple[Observations, ArrayLike]:
    """Return the rows with any sampling weights divided by their mean, as `fit` has them; and that mean, or 1."""
    if not is_sampled:
        return data, 1.0
    xp = namespace(data)
    mean = xp.sum(data.weights) / xp.maximum(xp.sum(data.weights > 0), 1)
    unit = xp.where(mean > 0, mean, 1)
    return replace_fields(data, weights=data.weights / unit), unit


def solve_scaled(data: Observations, options: Options, unit: ArrayLike) -> Solution:
    """Fit rows whose weights were divided by `unit`. The options and the result are on the user's scale."""
    solve = solve_checked if is_traced(data) else solve_in_class
    return for_weights_times(solve(data, _with_smoothing_times(options, 1 / unit)), unit)


def _with_smoothing_times(options: Options, factor: ArrayLike) -> Options:
    """Return the options with each λ that is given multiplied by a factor."""

    def scaled(smoothing: Any) -> Any:
        return jax.tree.map(lambda value: namespace(value, factor).asarray(value * factor), smoothing)

    options = options._replace(smoothing=scaled(options.smoothing))
    if options.penalties is not None:
        penalties = replace_fields(options.penalties, smoothing=scaled(options.penalties.smoothing))
        options = options._replace(penalties=penalties)
    if options.held is not None:
        # NaN marks a λ that is to be chosen. In a product, it would spoil the derivative in the factor.
        held = options.held.smoothing
        xp = namespace(held, factor)
        smoothing = xp.where(xp.isnan(held), np.nan, xp.nan_to_num(held) * factor)
        options = options._replace(held=options.held._replace(smoothing=smoothing))
    return options


def _cut_for_shapes(data: Observations, options: Options) -> Observations:
    """Return the rows with the history that `tv` terms need. On the host, it stops at each row's last time."""
    if options.law.shapes is None or is_traced(data):
        return cut_for(options.law, data)
    ends = np.where(np.isinf(data.right), data.left, data.right)
    arguments = covariate_arguments(np.asarray(data.x), data.history, options.law.shapes, ends)
    return replace_fields(data, history=arguments["history"])
