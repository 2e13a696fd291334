"""The function `fit`, which fits one model to a data frame."""

import inspect
from typing import Any

from jaxmpl.basis.base import Basis
from jaxmpl.hazards.families import Family
from jaxmpl.laws.frailty.settings import Frailty
from jaxmpl.models.model import Model
from jaxmpl.models.specification import Specification
from jaxmpl.optimize.solver import Solver
from jaxmpl.runtime.errors import check_choice
from jaxmpl.tables.libraries import as_frame


def fit(
    frame: Any,
    formula: str,
    left: str = "left",
    right: str = "right",
    *,
    time: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    strata: str | list[str] | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    covariance: str | None = None,
    basis: str | Basis = "mspline",
    knots: Any = None,
    order: int = 3,
    smoothing: str | float = "auto",
    solver: str | Solver | None = None,
    event_value: Any = None,
    no_event_code: float | None = None,
    family: str | Family = "hazards",
    id: str | None = None,
    history: Any = None,
    history_time: str | None = None,
    frailty: str | None = None,
    frailty_distribution: str | Frailty = "gamma",
    cure: str | None = None,
    weight_type: str | None = None,
    frailty_entry: str = "unconditional",
    firth: bool = False,
    time_unit: str | None = None,
    distribution: str | None = None,
    truncation: str | None = None,
    origin_window: tuple[str, str] | None = None,
) -> Model:
    """Fit a proportional hazards model, or one of another `family`, in float64 whatever JAX's setting.

    Args:
        frame: A pandas or Polars frame, or an Arrow table.
        formula: A right-hand side in formulaic's syntax. `"1"` fits the baseline alone. `tv(x)` is an effect
            that changes with time, `s(x)` one that bends, and `ridge(a, b, ...)` shrinks its columns together.
        left, right: The columns between which the event lies, `(left, right]`. Equal ends are an exact
            time. An open left end is 0, missing or `-inf`; an open right end is missing or `inf`.
        time, event: Instead of `left` and `right`, for exact and right-censored data.
        entry: The column of times at which rows came under observation.
        strata: The column whose levels each get their own baseline; or a list, for each combination.
        cluster: The column that groups correlated rows, for robust standard errors.
        weights: A column of counts, or of sampling weights.
        offset: A column added to the linear predictor.
        covariance: `"bayesian"`, `"sandwich"` or `"robust"`. The default is `"robust"` with clusters or
            sampling weights, and `"bayesian"` otherwise.
        basis, knots, order, smoothing, solver: As in `solve`. A number of knots is lowered if the data
            have too few distinct times for it.
        event_value: The value of `event` that marks an event, if it is not 1, true or yes.
        no_event_code: A value of `right`, such as 9999, that means that no event was seen.
        family: `"hazards"`, `"odds"`, `"probit"`, or a `Family` such as `Transformation(0.5)`.
        id: The column that names each subject, in the frame and in `history`.
        history: A table with a row for each measurement. The formula takes from it the columns that the frame lacks.
            A value holds from its time until the next one; an event at that very time has the value before.
        history_time: The column of `history` that has the times, on the scale of `left` and `right`.
        frailty: The column that groups rows which share an unseen factor on their risk.
        frailty_distribution: That factor's: `"gamma"`, `"lognormal"`, or a `Frailty` with further settings.
        cure: A formula for the log odds of being susceptible, or `"1"`. The others never have the event.
        weight_type: `"counts"` or `"sampling"`. By default, weights are counts if the whole column is whole numbers.
        frailty_entry: With `entry`, use `"conditional"` if a cluster is seen only when all its rows are free of the
            event at their entries, as twins may be. The default suits spells and recurrent events.
        firth: Whether to add Firth's penalty, which keeps the ratios finite where a level has no events. The model's
            intervals and `p` are then from the profile likelihood.
        time_unit: What the times are in, such as `"months"`, for the axes, tables and report. It changes no number.
        distribution: `"exponential"`, `"weibull"`, `"gompertz"`, `"loglogistic"` or `"lognormal"`, in place of the
            smooth baseline. It sets the family too.
        truncation: The column of the times by which a row's event had to come, for the row to be seen; or `inf`.
            Without a `distribution`, every curve is then given an event by the last of those times.
        origin_window: The two columns between which each row's time began, uniformly. The other times are on their
            clock, and may overlap the window. The model is of the time since the origin.

    Raises:
        DataError: For impossible rows, unknown columns, redundant terms, or strata too small for a baseline each.

    Warns:
        DataWarning: Once, if rows with missing values are dropped. And if whole weights may not be counts.
        ConvergenceWarning: If the fit is not to be trusted: it failed, its curve is far from the unsmoothed
            one, the smoothing or a single row decides a coefficient, the clusters are few, a frailty's
            quadrature is too coarse, or a cure has no plateau.
    """
    # This must stay the first statement, so that the only local names are the arguments.
    keywords = {name: value for name, value in locals().items() if name not in ("frame", "formula")}
    specification = Specification(formula, keywords)
    return Model(specification.fitted(as_frame(frame)))


def specification_of(formula: str, options: dict[str, Any]) -> Specification:
    """Return the specification that some of `fit`'s keywords ask for. The others take their defaults."""
    defaults = {}
    for name, parameter in inspect.signature(fit).parameters.items():
        if parameter.default is not parameter.empty:
            defaults[name] = parameter.default
    for name in options:
        check_choice("option", name, list(defaults))
    return Specification(formula, defaults | options)
