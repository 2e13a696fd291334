"""Padding one fit to its size class, and stripping its solution again.

Added rows have weight zero. Added columns are zero, added strata have no rows, and added knots repeat the last one.
Their parameters are held at zero, just as a profile holds one. None of this changes a result, beyond rounding.
"""

import collections
import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxmpl.basis.base import Basis
from jaxmpl.basis.log_spline import LogScaleSpline
from jaxmpl.basis.mspline import MSpline
from jaxmpl.engine.options import MOST_DEFAULT_KNOTS, Held, Options, unknown_params
from jaxmpl.engine.solution import Boundary, Solution
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.running.rows import pad
from jaxmpl.running.size_classes import CELLS, PENALTIES, SMALL_FIT, Size, own_size, size_class
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.padding import Waste, at_least, grown, padded_size

# The padding of so many small fits costs as much as a compilation.
waste = Waste(worth_a_program=2000)


class Padding:
    """This takes one fit to its size class and back. With no class, or if it is `tight`, only a few rows are added.

    Attributes:
        own: The size of the fit itself.
        size: Its size when padded.
    """

    def __init__(self, data: Observations, options: Options, tight: bool = False) -> None:
        self._data = data
        self._options = options
        self.own = own_size(data, options)
        shared = None if tight else size_class(data, options)
        self._is_shared = shared is not None
        rows = padded_size(self.own.rows)
        self.size = shared or self.own._replace(rows=rows, measurements=padded_size(self.own.measurements))

    def data(self) -> Observations:
        """Return the padded data. Clusters are left out unless the law or the covariance needs them."""
        data = self._data
        size = self.size
        if not (self._options.law.shares_clusters or self._options.covariance == "robust"):
            data = replace_fields(data, cluster=None)
        if self._is_shared:
            data = _widened(data, size)
        if size.law_terms:
            law_x = data.x[:, :0] if data.law_x is None else data.law_x
            # Times of entry would cost such a law a further scalar.
            data = replace_fields(data.with_law_x(grown(law_x, len(law_x), size.law_terms)), entry=self._data.entry)
        return pad(data, size.rows, size.measurements)

    def options(self) -> Options:
        """Return the padded options. They always have a `start` and a `held`, so a fit and its refits are alike."""
        options = self._options
        unknown = unknown_params(self._data, options)
        start = unknown if options.start is None else options.start
        held = Held(unknown) if options.held is None else options.held
        options = options._replace(start=self.params(start), held=held._replace(params=self.params(held.params)))
        if not self._is_shared:
            return options
        added_knots = self.size.bases - self.own.bases
        if isinstance(options.basis, Basis):
            options = options._replace(basis=with_more_knots(options.basis, added_knots))
        elif isinstance(options.knots, int):
            options = options._replace(knots=options.knots + added_knots)
        penalties = options.penalties
        if penalties is not None and not any(penalties.overlapping) and len(penalties.root) <= self.size.terms:
            penalties = penalties.padded(self.size.terms, at_least(penalties.count, PENALTIES))
        return options._replace(penalties=penalties, law=self.law(options.law))

    def law(self, law: Law) -> Law:
        """Return the law with its shapes in time padded: added cells never begin, and added columns have no effect."""
        shapes = law.shapes
        if shapes is None or not self._is_shared:
            return law
        cells = at_least(len(shapes.edges), CELLS)
        edges = np.pad(shapes.edges, (0, cells - len(shapes.edges)), constant_values=np.inf)
        polynomials = grown(shapes.polynomials, cells, shapes.polynomials.shape[1], self.size.terms)
        return replace_fields(law, shapes=replace_fields(shapes, edges=edges, polynomials=polynomials))

    def params(self, params: Params) -> Params:
        """Return the parameters with zeros for all that was added."""
        theta_shape = (self.size.strata, self.size.bases)[-np.ndim(params.theta) :]
        extra = {name: grown(values, self._block_size(name, self.size)) for name, values in params.extra.items()}
        return Params(grown(params.beta, self.size.terms), grown(params.theta, *theta_shape), extra)

    def real(self, params: Params) -> np.ndarray:
        """Return where a fit's own `params` stand among the padded ones."""
        return np.flatnonzero(flatten(self.params(jax.tree.map(np.ones_like, params))))

    def estimate(self, solution: Solution) -> tuple[Law, Basis, Params, np.ndarray]:
        """Return a solution's law, basis, parameters and covariance, all padded."""
        params = self.params(solution.params)
        real = self.real(solution.params)
        side = len(flatten(params))
        covariance = np.zeros((side, side))
        covariance[np.ix_(real, real)] = solution.covariance
        basis = with_more_knots(solution.basis, self.size.bases - self.own.bases)
        return self.law(solution.law), basis, params, covariance

    def stripped(self, solution: Solution) -> Solution:
        """Return the fit's own solution, from a padded one in NumPy arrays."""
        if not self._is_shared:
            return solution
        params = self.stripped_params(solution.params)
        real = self.real(params)
        basis = solution.basis
        added_knots = self.size.bases - self.own.bases
        if added_knots:
            basis = replace_fields(basis, knots=basis.knots[:-added_knots])
        return dataclasses.replace(
            solution,
            params=params,
            basis=basis,
            covariance=solution.covariance[np.ix_(real, real)],
            center=solution.center[: self.own.terms],
            boundary=Boundary(*map(self._stripped_theta, solution.boundary)),
            bias=solution.bias[real],
            penalty_smoothing=self._stripped_smoothing(solution),
            row_model=replace_fields(solution.law, shapes=self._options.law.shapes),
        )

    def stripped_params(self, params: Params) -> Params:
        """Return the real parameters of one fit, or of a batch."""
        extra = {name: values[..., : self._block_size(name, self.own)] for name, values in params.extra.items()}
        return Params(params.beta[..., : self.own.terms], self._stripped_theta(params.theta), extra)

    def _stripped_theta(self, theta: Array) -> Array:
        theta = theta[..., : self.own.bases]
        return theta if self._data.strata is None else theta[..., : self.own.strata, :]

    def _stripped_smoothing(self, solution: Solution) -> Array:
        """The added penalties stand between the fit's own and those of its further baselines."""
        penalties = self._options.penalties
        n_own = 0 if penalties is None else penalties.count
        first_further = len(solution.penalty_smoothing) - len(solution.further_baselines)
        return solution.penalty_smoothing[np.r_[:n_own, first_further : len(solution.penalty_smoothing)]]

    def _block_size(self, name: str, size: Size) -> int:
        has_law_x = size.law_terms > 0 or self._data.law_x is not None
        labels = self._options.law.block_labels(size.terms, size.law_terms if has_law_x else None)
        return len(labels[name])


def padding_for(data: Observations, options: Options, fits: int = 1) -> Padding:
    """Pad to the size class, until that has cost this process about a compilation. Then a size gets its own program."""
    return paddings_for([(data, options)], fits)[0]


def paddings_for(problems: Sequence[tuple[Observations, Options]], fits: int = 1) -> list[Padding]:
    """Return `padding_for` each problem, where the loss that is still to come from the others counts too."""
    tight = [Padding(data, options, tight=True) for data, options in problems]
    examples = {padding.size: problem for padding, problem in zip(tight, problems, strict=True)}
    for size, count in collections.Counter(padding.size for padding in tight).items():
        added_work = Padding(*examples[size]).size.work - size.work
        waste.add(size, fits * count * max(added_work / SMALL_FIT, 1))
    return [
        padding if waste.repays_a_program(padding.size) else Padding(*problem)
        for padding, problem in zip(tight, problems, strict=True)
    ]


def _widened(data: Observations, size: Size) -> Observations:
    """Return the data with the columns and the strata of this size, and with times of entry if only zeros."""
    history = data.history
    if history is not None:
        history = replace_fields(history, x=grown(history.x, len(history.x), size.terms))
    return replace_fields(
        data,
        x=grown(data.x, len(data.x), size.terms),
        center=grown(data.center, size.terms),
        entry=np.zeros_like(data.left) if data.entry is None else data.entry,
        n_strata=size.strata,
        history=history,
    )


def with_more_knots(basis: Basis, count: int) -> Basis:
    """Return a spline with its last knot repeated, and so with `count` more functions, which are all zero."""
    if count == 0:
        return basis
    return replace_fields(basis, knots=np.pad(basis.knots, (0, count), "edge"))


def for_evaluation(basis: Basis) -> tuple[Basis, slice]:
    """Return a basis in a size that most splines share, and which of its functions are real. It has no penalty."""
    if type(basis) not in (LogScaleSpline, MSpline):
        return basis, slice(None)
    plain = replace_fields(basis, roughness_weights=None)
    if type(plain) is LogScaleSpline and plain.tail is None:
        plain = replace_fields(plain, tail=np.zeros(2, plain.knots.dtype))
    added = max(MOST_DEFAULT_KNOTS + 2 - len(basis.knots), 0)
    return with_more_knots(plain, added), slice(-added or None)
