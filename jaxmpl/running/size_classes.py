"""The few sizes that fits are padded to, so that the models of an analysis share one compiled program."""

from typing import NamedTuple

from jaxmpl.basis.log_spline import LogScaleSpline
from jaxmpl.engine.options import LOG_SPLINE, MOST_DEFAULT_KNOTS, Options, basis_size, with_default_knots
from jaxmpl.likelihood.observations import Observations
from jaxmpl.optimize.newton import Newton
from jaxmpl.runtime.padding import at_least

ROWS = (1024, 4096, 16384)
TERMS = (16, 32, 64)
STRATA = (8, 16, 32)
# A law with further blocks does more work for each column, so it has a narrower class too.
NARROW_TERMS = (6, *TERMS)
# A class has room for so many measurements a row, so many penalties, and so many cells of time.
MEASUREMENTS = (4, 16, 64)
PENALTIES = (4, 8, 16)
CELLS = (32, 64)
# The work grows with the square of the `θ`, and with the rows times the strata. Beyond these, no strata are added.
_MOST_CELLS = 600
_MOST_ROWS_BY_STRATA = 2**15
# A fit in the smallest class is about this much `work`.
SMALL_FIT = 2e6
# NumPy loses about the time of a compilation on so much `effort`.
WORTH_COMPILING = 125
# Compiling for a GPU takes about twice as long, and its programs are not kept. It takes so many times that effort
# to win the longer wait back: more for a batch, which a CPU shares among all its cores, than for one fit.
GPU_REPAYS_A_FIT = 3
GPU_REPAYS_A_BATCH = 80


class Size(NamedTuple):
    """These are the lengths of a fit's arrays."""

    rows: int
    terms: int
    strata: int
    bases: int
    measurements: int = 0
    law_terms: int = 0

    @property
    def work(self) -> float:
        """Roughly, the operations of one iteration: those of the information matrix, and of the Newton equations."""
        cells = self.strata * self.bases
        return self.rows * (self.terms + cells) * (self.terms + self.bases) + (self.terms + 2 * cells) ** 3

    def effort(self, workspace: int) -> float:
        """Return roughly NumPy's time for one fit, where that of the smallest class is 1. `workspace` is the law's."""
        per_row = 100 + 8 * workspace
        elementwise = (self.rows + self.measurements) * per_row / 1e5
        return (1 + elementwise + self.work / SMALL_FIT) / 3


def own_size(data: Observations, options: Options) -> Size:
    """Return the size of a fit before any padding."""
    n_rows, n_terms = data.x.shape
    return Size(
        rows=n_rows,
        terms=n_terms,
        strata=data.n_strata,
        bases=basis_size(options),
        measurements=0 if data.history is None else len(data.history.row),
        law_terms=0 if data.law_x is None else data.law_x.shape[1],
    )


def size_class(data: Observations, options: Options) -> Size | None:
    """Return `None` if the fit is too large to pad, or if its solver may not expect unknowns that do nothing."""
    own = own_size(data, options)
    if own.rows > ROWS[-1] or type(options.solver) is not Newton or not options.law.has_size_class:
        return None
    law = options.law
    rows = at_least(own.rows, ROWS)
    strata, bases = _strata_and_bases(data, options, rows)

    # A smooth term has several columns, and one that changes with time cuts every row a dozen times.
    has_shapes = law.shapes is not None
    measurements = 0
    if own.measurements:
        measurements = at_least(own.measurements, [rows * each for each in MEASUREMENTS[has_shapes:]])
    has_blocks = bool(law.block_sizes(data))
    if has_blocks and not law.takes_padded_columns:
        return Size(rows, own.terms, strata, bases, measurements, own.law_terms)
    if has_shapes or options.penalties is not None:
        terms = at_least(own.terms, TERMS[1:])
    else:
        terms = at_least(own.terms, NARROW_TERMS if has_blocks else TERMS)
    law_terms = at_least(own.law_terms, NARROW_TERMS) if law.has_covariates else 0
    return Size(rows, terms, strata, bases, measurements, law_terms)


def _strata_and_bases(data: Observations, options: Options, rows: int) -> tuple[int, int]:
    strata = 1 if data.strata is None else at_least(data.n_strata, STRATA)
    bases = basis_size(options)
    if takes_more_knots(options):
        # There are as many knots as the default gives any table of this class.
        fewest_strata = 1 if data.strata is None else 1 + max(rung for rung in (1, *STRATA) if rung < strata)
        default = with_default_knots(options._replace(basis=LOG_SPLINE, knots=None), rows, fewest_strata)
        bases = at_least(bases, (basis_size(default), basis_size(default._replace(knots=MOST_DEFAULT_KNOTS))))
    # Where clusters join the strata, the work grows with their square.
    if strata * bases > _MOST_CELLS or rows * strata > _MOST_ROWS_BY_STRATA or options.law.shares_clusters:
        strata = data.n_strata
    if strata * bases > _MOST_CELLS:
        bases = basis_size(options)
    return strata, bases


def takes_more_knots(options: Options) -> bool:
    """Return whether the basis's penalty ignores repeated knots. Only the default's does, if it has any penalty."""
    is_placed = isinstance(options.basis, str) and options.basis == LOG_SPLINE and isinstance(options.knots, int)
    return (is_placed or type(options.basis) is LogScaleSpline) and basis_size(options) > 2
