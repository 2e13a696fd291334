"""Padding a fit to one of a few sizes, so that the models of an analysis share one compiled program.

Added rows have weight zero. Added columns are zero, and their `β` is held at zero. Added strata have no rows, and
added knots repeat the last one, so their `θ` is held at zero too. None of them changes a result, beyond rounding.
"""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmpl.basis.base import Basis
from jaxmpl.basis.log_spline import LogScaleSpline
from jaxmpl.basis.mspline import MSpline
from jaxmpl.engine.options import LOG_SPLINE, MOST_DEFAULT_KNOTS, Filled, Options, basis_size, with_default_knots
from jaxmpl.engine.solution import Boundary, Solution
from jaxmpl.likelihood.cure import CURE, CureModel
from jaxmpl.likelihood.frailty.model import FrailtyModel
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.padding import pad, padded_size
from jaxmpl.likelihood.params import Params, flatten
from jaxmpl.likelihood.row_model import RowModel
from jaxmpl.optimize.newton import Newton
from jaxmpl.runtime.arrays import replace_fields

ROWS, TERMS, STRATA = (1024, 4096, 16384), (16, 32, 64), (8, 16, 32)

# With a frailty each column is worked on at every node, and a cure has two sets of them.
MIXTURE_TERMS = (6, *TERMS)

# A class has room for so many measurements a row, and so many penalties and cells of time.
MEASUREMENTS, PENALTIES, CELLS = (4, 16, 64), (4, 8, 16), (32, 64)

# The work grows with the square of the `θ`, and with the rows times the strata. Beyond these, no strata are added.
_MOST_CELLS, _MOST_ROWS_BY_STRATA = 600, 2**15

# A fit in the smallest class is about this much `work`. Padding for so many of them costs as much as a compilation.
_SMALL_FIT, _WORTH_A_PROGRAM = 2e6, 2000

# NumPy loses about the time of a compilation on so much `effort`.
WORTH_COMPILING = 125


class Size(NamedTuple):
    """The lengths of a fit's arrays."""

    rows: int
    terms: int
    strata: int
    bases: int
    measurements: int = 0
    cure_terms: int = 0

    @property
    def work(self) -> float:
        """Roughly, the operations of one iteration: the information matrix, and the Newton equations."""
        cells = self.strata * self.bases
        return self.rows * (self.terms + cells) * (self.terms + self.bases) + (self.terms + 2 * cells) ** 3

    def effort(self, workspace: int) -> float:
        """Roughly, NumPy's time for one fit, where that of the smallest class is 1. `workspace` is the model's."""
        per_row = 100 + 8 * workspace
        elementwise = (self.rows + self.measurements) * per_row / 1e5
        return (1 + elementwise + self.work / _SMALL_FIT) / 3


_wasted: dict[Size, float] = collections.defaultdict(float)


def size_class(data: Observations, options: Options) -> Size | None:
    """`None` if the fit is too large to pad, or its solver may not expect unknowns that do nothing."""
    rows, terms = data.x.shape
    if rows > ROWS[-1] or type(options.solver) is not Newton:
        return None
    rows, bases = at_least(rows, ROWS), basis_size(options)
    strata = 1 if data.strata is None else at_least(data.n_strata, STRATA)
    if _takes_more_knots(options):
        # As many as the default gives any table of this class.
        fewest = 1 if data.strata is None else 1 + max(rung for rung in (1, *STRATA) if rung < strata)
        default = with_default_knots(options._replace(basis=LOG_SPLINE, knots=None), rows, fewest)
        bases = at_least(bases, (basis_size(default), basis_size(default._replace(knots=MOST_DEFAULT_KNOTS))))
    # The work for a frailty grows with the square of the strata.
    if strata * bases > _MOST_CELLS or rows * strata > _MOST_ROWS_BY_STRATA or isinstance(options.model, FrailtyModel):
        strata = data.n_strata
        bases = bases if strata * bases <= _MOST_CELLS else basis_size(options)
    # A smooth term has several columns, and one that changes with time cuts every row a dozen times.
    shaped = options.model.shapes is not None
    is_mixture = isinstance(options.model, FrailtyModel | CureModel)
    terms = at_least(
        terms, TERMS[1:] if shaped or options.penalties is not None else MIXTURE_TERMS if is_mixture else TERMS
    )
    measurements = _measurements(data) and at_least(
        _measurements(data), [rows * each for each in MEASUREMENTS[shaped:]]
    )
    cure_terms = at_least(_cure_terms(data), MIXTURE_TERMS) if isinstance(options.model, CureModel) else 0
    return Size(rows, terms, strata, bases, measurements, cure_terms)


def _cure_terms(data: Observations) -> int:
    return 0 if data.cure_x is None else data.cure_x.shape[1]


def _measurements(data: Observations) -> int:
    return 0 if data.history is None else len(data.history.row)


class Padding:
    """One fit, to its size class and back. With no class, or if it is to be `tight`, only a few rows are added."""

    def __init__(self, data: Observations, options: Options, tight: bool = False) -> None:
        self._data, self._options = data, options
        rows, terms = data.x.shape
        self.own = Size(rows, terms, data.n_strata, basis_size(options), _measurements(data), _cure_terms(data))
        shared = None if tight else size_class(data, options)
        lengths = {name: padded_size(getattr(self.own, name)) for name in ("rows", "measurements")}
        self._shared, self.size = shared is not None, shared or self.own._replace(**lengths)

    def data(self) -> Observations:
        """Without their clusters, unless those share frailties: otherwise they bear on no estimate."""
        data, size = self._data, self.size
        if not isinstance(self._options.model, FrailtyModel):
            data = replace_fields(data, cluster=None)
        if self._shared:
            data = widened(data, size.terms, size.strata)
        if size.cure_terms:
            own = data.x[:, :0] if data.cure_x is None else data.cure_x
            # Times of entry would cost a cure model a further scalar.
            data = replace_fields(data, cure_x=grown(own, len(own), size.cure_terms), entry=self._data.entry)
        return pad(data, size.rows, size.measurements)

    def options(self) -> Options:
        options, own, added = self._options, self.own, self.size.bases - self.own.bases
        if not self._shared:
            return options
        knots = None
        if _takes_more_knots(options) and isinstance(options.basis, Basis):
            knots, options = len(options.basis.knots) - 2, options._replace(basis=with_more_knots(options.basis, added))
        elif _takes_more_knots(options):
            assert isinstance(options.knots, int)
            knots, options = options.knots, options._replace(knots=options.knots + added)
        if (penalties := options.penalties) is not None and not any(penalties.overlapping):
            penalties = penalties.padded(self.size.terms, at_least(len(penalties.chosen), PENALTIES))
        options = options._replace(penalties=penalties, model=self.model(options.model))
        extra: Any = {CURE: np.int32(1 + own.cure_terms)} if self.size.cure_terms else {}
        filled = Filled(
            np.int32(own.terms), None if knots is None else np.int32(knots), np.int32(own.strata * own.bases), extra
        )
        return options._replace(filled=filled, start=None if options.start is None else self.params(options.start))

    def model(self, model: RowModel) -> RowModel:
        """With cells of time that never begin, and shapes of zero for the added columns."""
        if (shapes := model.shapes) is None or not self._shared:
            return model
        cells, powers = at_least(len(shapes.edges), CELLS), shapes.polynomials.shape[1]
        edges = np.pad(shapes.edges, (0, cells - len(shapes.edges)), constant_values=np.inf)
        polynomials = grown(shapes.polynomials, cells, powers, self.size.terms)
        return replace_fields(model, shapes=replace_fields(shapes, edges=edges, polynomials=polynomials))

    def params(self, params: Params) -> Params:
        """With zeros for all that was added."""
        shape = (self.size.strata, self.size.bases)[-np.ndim(params.theta) :]
        extra = {
            name: grown(own, 1 + self.size.cure_terms) if name == CURE else own for name, own in params.extra.items()
        }
        return Params(grown(params.beta, self.size.terms), grown(params.theta, *shape), extra)

    def real(self, params: Params) -> np.ndarray:
        """Where a fit's own `params` stand among the padded ones."""
        return np.flatnonzero(flatten(self.params(jax.tree.map(np.ones_like, params))))

    def estimate(self, solution: Solution) -> tuple[RowModel, Basis, Params, np.ndarray]:
        """A solution's model, with its basis, parameters and covariance padded."""
        params, real = self.params(solution.params), self.real(solution.params)
        covariance = np.zeros((len(flatten(params)),) * 2)
        covariance[np.ix_(real, real)] = solution.covariance
        basis = with_more_knots(solution.basis, self.size.bases - self.own.bases)
        return self.model(solution.row_model), basis, params, covariance

    def stripped(self, solution: Solution) -> Solution:
        """The fit's own solution, from one in NumPy arrays."""
        if not self._shared:
            return solution
        params, basis = self.stripped_params(solution.params), solution.basis
        real, penalties = self.real(params), self._options.penalties
        if added := self.size.bases - self.own.bases:
            basis = replace_fields(basis, knots=basis.knots[:-added])
        return dataclasses.replace(
            solution,
            params=params,
            basis=basis,
            covariance=solution.covariance[np.ix_(real, real)],
            center=solution.center[: self.own.terms],
            boundary=Boundary(*map(self._stripped_theta, solution.boundary)),
            bias=solution.bias[real],
            penalty_smoothing=solution.penalty_smoothing[: 0 if penalties is None else len(penalties.chosen)],
            row_model=replace_fields(solution.row_model, shapes=self._options.model.shapes),
        )

    def stripped_params(self, params: Params) -> Params:
        """Of one fit, or of a batch."""
        extra = {
            name: own[..., : 1 + self.own.cure_terms] if name == CURE else own for name, own in params.extra.items()
        }
        return Params(params.beta[..., : self.own.terms], self._stripped_theta(params.theta), extra)

    def _stripped_theta(self, theta: Any) -> Any:
        theta = theta[..., : self.own.bases]
        return theta if self._data.strata is None else theta[..., : self.own.strata, :]


def padding_for(data: Observations, options: Options, fits: int = 1) -> Padding:
    """To the size class; but once padding has cost this process about a compilation, a size gets its own program."""
    return paddings_for([(data, options)], fits)[0]


def paddings_for(problems: Sequence[tuple[Observations, Options]], fits: int = 1) -> list[Padding]:
    """`padding_for` each, where the loss that is still to come from the others counts too."""
    tight = [Padding(data, options, tight=True) for data, options in problems]
    examples = {own.size: problem for own, problem in zip(tight, problems, strict=True)}
    for size, count in collections.Counter(own.size for own in tight).items():
        _wasted[size] += fits * count * max((Padding(*examples[size]).size.work - size.work) / _SMALL_FIT, 1)
    pairs = zip(tight, problems, strict=True)
    return [own if _wasted[own.size] >= _WORTH_A_PROGRAM else Padding(*problem) for own, problem in pairs]


def widened(data: Observations, terms: int, strata: int) -> Observations:
    """With so many columns and strata, and with times of entry if only zeros."""
    entry = np.zeros_like(data.left) if data.entry is None else data.entry
    x, center = grown(data.x, len(data.x), terms), grown(data.center, terms)
    if (history := data.history) is not None:
        history = replace_fields(history, x=grown(history.x, len(history.x), terms))
    return replace_fields(data, x=x, center=center, entry=entry, n_strata=strata, history=history)


def with_more_knots(basis: Basis, count: int) -> Basis:
    """A spline with its last knot repeated, and so with `count` more functions, all zero."""
    return replace_fields(basis, knots=np.pad(basis.knots, (0, count), "edge")) if count else basis


def for_evaluation(basis: Basis) -> Basis:
    """The same functions, then any number that are zero, in a size that most splines share. It has no penalty."""
    if type(basis) not in (LogScaleSpline, MSpline):
        return basis
    plain = replace_fields(basis, roughness_weights=None)
    if type(plain) is LogScaleSpline and plain.tail is None:
        plain = replace_fields(plain, tail=np.zeros(2, plain.knots.dtype))
    return with_more_knots(plain, max(MOST_DEFAULT_KNOTS + 2 - len(basis.knots), 0))


def _takes_more_knots(options: Options) -> bool:
    """Only the default basis has a penalty that ignores repeated knots, and only if it has a penalty at all."""
    placed = isinstance(options.basis, str) and options.basis == LOG_SPLINE and isinstance(options.knots, int)
    return (placed or type(options.basis) is LogScaleSpline) and basis_size(options) > 2


def at_least(count: int, rungs: Sequence[int]) -> int:
    """The first rung that holds `count`, or else `count`."""
    return next((rung for rung in rungs if rung >= count), count)


def grown(array: Any, *shape: int) -> np.ndarray:
    """In the first corner of an array of zeros."""
    larger = np.zeros(shape, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger
